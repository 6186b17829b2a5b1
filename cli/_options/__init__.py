"""From options and study files to hardware, designs and operands."""

from ._design_options import (
    add_compensation_option,
    add_design_options,
    add_scheme_option,
    design_from,
)
from ._hardware_options import (
    add_hardware_options,
    hardware_from,
    hardware_paths,
    hardware_settings,
    parse_hardware,
    parse_models,
)
from ._noise_option import NOISE_HELP, noise_file
from ._operands import add_problem_arguments, problem_from
from ._run_options import (
    add_output_options,
    add_run_options,
    amount,
    checked,
    count,
    parse_count,
    parse_replicas,
    parts,
)
from ._study_file import load_study, read_study

__all__ = [
    "NOISE_HELP", "add_compensation_option", "add_design_options", "add_hardware_options",
    "add_output_options", "add_problem_arguments", "add_run_options", "add_scheme_option", "amount",
    "checked", "count", "design_from", "hardware_from", "hardware_paths", "hardware_settings",
    "load_study", "noise_file", "parse_count", "parse_hardware", "parse_models", "parse_replicas",
    "parts", "problem_from", "read_study",
]  # fmt: skip
