"""The counts of `benchmarks/gpu.py`, on a program that is small enough to count by eye."""

import pytest

from benchmarks import launches

PROGRAM = """
%merge (a: f64[], b: f64[]) -> f64[] {
  %a = f64[] parameter(0)
  %b = f64[] parameter(1)
  ROOT %c = f64[] MERGE(%a, %b)
}
%fused (t: f64[100], i: s32[500,1], u: f64[500]) -> f64[100] {
  %t = f64[100]{0} parameter(0)
  %i = s32[500,1]{1,0} parameter(1)
  %u = f64[500]{0} parameter(2)
  ROOT %s = f64[100]{0} scatter(%t, %i, %u), index_vector_dim=1, to_apply=%merge
}
%body (p: f64[100]) -> f64[100] {
  %p = f64[100]{0} parameter(0)
  %f = f64[100]{0} fusion(%p), kind=kInput, calls=%fused
  ROOT %k = f64[100]{0} copy(%f)
}
%test (p: f64[100]) -> pred[] {
  %p = f64[100]{0} parameter(0)
  ROOT %q = pred[] compare(%p, %p), direction=LT
}
ENTRY %main (x: f64[100]) -> f64[100] {
  %x = f64[100]{0} parameter(0)
  %w = f64[100]{0} while(%x), condition=%test, body=%body, config={"known_trip_count":{"n":"10"}}
  %v = f64[100]{0} while(%w), condition=%test, body=%body
  %y = f64[100]{0} conditional(%v), branch_computations={%body, %test}
  ROOT %z = f64[100]{0} all-reduce(%y), to_apply=%merge
}
"""


def test_loops_are_multiplied_out():
    found = launches.count(PROGRAM.replace("MERGE", "add"))
    assert found == (10 * 2 + (3 * 2 + 4) + 1 + 1, 4 + 1, 13 * 500, 1)


@pytest.mark.parametrize(
    ("merge", "dtype", "updates"), [("add", "f64", 0), ("maximum", "f64", 500), ("add", "f32", 500)]
)
def test_scatters_without_an_instruction_of_their_own_are_found(merge, dtype, updates):
    assert launches.swapped(PROGRAM.replace("MERGE", merge).replace("f64", dtype)) == updates
