"""In a checkout, points `pyomo_decomp.models` at the top-level `models/` folder.

A wheel holds that folder as a real subpackage, which takes precedence over this file.
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parent.parent / "models")]
