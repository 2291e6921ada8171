import sys
from pathlib import Path

# The example's modules import each other by bare name, as they can when run as a script.
sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "paper"))
