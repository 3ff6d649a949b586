"""Which method draws each interval. Nothing here names a method."""

from .chooser import candidates, plan_jobs, second_choices
from .plans import BridgePlan, check_plan, plan_method, plan_of, planned_jobs
from .recent import recent_jobs
