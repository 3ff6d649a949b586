"""The figures printed in Tables 1 to 4 of Bladt and Sørensen (2014)."""

ENDS = [(0, 0), (0, 1), (0, 2), (-1, 1), (-1, 2)]
TAIL_ENDS = [(-2, -2), (-3, -2)]

# For each table: the model, the ends, and the printed rejection probabilities.
REJECTIONS = {
    1: ("ornstein_uhlenbeck", ENDS, [0.17, 0.41, 0.77, 0.80, 0.97]),
    2: ("ornstein_uhlenbeck", TAIL_ENDS, [0.09, 0.24]),
    3: ("hyperbolic", ENDS, [0.14, 0.36, 0.77, 0.76, 0.96]),
}
NOT_HIT = {1: [0.28, 0.21, 0.08, 0.16, 0.06], 2: [0.55, 0.74]}

# Table 4: rejections for 10,000 bridges.
DURATIONS = [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5]
CROSSING_REJECTIONS = [819, 307, 102, 44, 17, 6, 2, 0, 0, 0]
EA1_REJECTIONS = [14497, 53087, 163599, 457226, 1242922, 3491838, 9357310, 25232418, 69299642, 187069771]
