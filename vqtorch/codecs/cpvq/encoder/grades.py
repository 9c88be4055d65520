"""Round a step map so that it is cheap to code."""

from typing import Annotated

from vqtorch.codecs.cpvq.format import step_map
from vqtorch.jit import Array, compiled, int64

DEAD_ZONE = 0.75  # grades: a value so near to its prediction takes that


@compiled(allocates=False)
def round_to_grades(
    wanted: Annotated[Array, "float32 [rows, columns]"], grades: step_map.Grades
) -> None:
    """In coding order, each toward what the syntax will predict for it."""
    for row in range(grades.shape[0]):
        for column in range(grades.shape[1]):
            predicted, _ = step_map.predict(grades, row, column)
            gap = wanted[row, column] - predicted
            distance = int64(abs(gap) + 1 - DEAD_ZONE)
            grades[row, column] = predicted + distance if gap > 0 else predicted - distance
