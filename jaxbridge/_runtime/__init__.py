"""How code is run: on the host or compiled, in what precision and shapes, on which devices, and what the user sees."""

from .arrays import (
    array_module,
    constant,
    float_type,
    hybrid,
    is_staging,
    is_traced,
    log_sum_exp,
    on_host,
    underivable,
    with_ends,
    with_rows,
    xp,
)
from .batches import in_batches, over_batches
from .cache import enable_compilation_cache
from .checks import (
    AccuracyWarning,
    as_numbers,
    as_times,
    check_choice,
    check_concrete,
    check_count,
    check_effort,
    check_result,
    first_entry,
    warn,
)
from .compiling import compiled, compiled_for, vectorised
from .derivatives import by_forward_mode, moving_leaves, suits_forward_mode, varied
from .devices import (
    Devices,
    agreed,
    chosen_devices,
    core_count,
    first_local,
    in_background,
    in_threads,
    is_shared,
    local,
    placed,
    running_on,
    spread_fold,
    spread_map,
    taking_turns,
    where_faster,
)
from .display import Table, Tabular
from .identity import ByProgram
from .loops import (
    anywhere,
    branch,
    cumulative_sum,
    entry,
    in_tiles,
    map_rows,
    materialised,
    running_max,
    short_loop,
    slice_of,
    tile_rows,
    with_slice,
)
from .memory import aligned_empty, check_memory, keep_freed_blocks
from .precision import (
    FLOAT64_REMEDY,
    call_in_float64,
    in_float64,
    in_pieces,
    is_float32,
    lowers_in_float64,
    precise_products,
)
from .presentation import holding_settings, in_order, order_of, presented
from .progress import progress_bar
from .records import (
    Array,
    Deferred,
    capacity,
    either,
    from_chunks,
    in_chunks,
    joined_rows,
    lazy_record,
    padded_indices,
    padded_rows,
    power_of_two,
    record,
    select_rows,
    static,
    to_host,
)
from .scalars import REARRANGEMENTS, in_scalars
from .scans import StepMaps, handed_on, prefix_scan, settling_scan
from .shapes import (
    SINGLE_DRAW_CHAINS,
    BlockShape,
    block_rows,
    chain_block,
    chain_layout,
    default_platform,
    on_cpu,
    platform,
    shaped_for,
    tuning,
    whole_tiles,
)
from .verbs import reads_model, verb
