import re

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest

from semidense_slam.kernels import simd


@numba.njit(_nrt=False)  # reference counting would bring instructions of this processor alone
def every_operation(a, b, floats, offsets, out):
    left, right, x = simd.load(a, 1, 32), simd.load(b, 1, 32), simd.load(floats, 0, 8)
    wide = simd.pixels(a, 0) - simd.pixels(b, 0)
    simd.store(out, 0, simd.where(x > 0, x * 2 + 1, 7) / simd.maximum(x, 3))
    simd.store(out, 8, simd.rotate(x, 3))
    simd.store(out, 16, simd.pair_sums(simd.load(floats, 0, 16)))
    simd.store(
        out, 24, simd.totals((x, x + 1, x + 2, x + 3, x * 2, x * 3, x - 1, simd.splat(np.float32(1), 8)))
    )
    simd.store(out, 32, simd.convert(simd.gather(a, simd.load(offsets, 0, 8), np.uint16), np.float32))
    simd.store(out, 40, simd.convert(simd.minimum(wide >> 1, 20), np.float32))
    simd.store(out, 56, simd.sqrt(simd.gather(floats, simd.load(offsets, 0, 8) >> 2, np.float32) + 100))
    simd.store(out, 64, simd.byte(simd.reinterpret(x, np.int32), 2))
    simd.store(out, 72, simd.convert((simd.maximum(x, 0) <= 0) & (simd.maximum(x, 0) >= 0), np.float32))
    mask = simd.bits(left < right)
    packed = simd.lane(simd.pack((1, 2.5, 3, 4)), 1)
    return (
        simd.sad(left, right),
        simd.smallest(wide),
        mask,
        simd.lowest_bit(mask),
        simd.count_bits(mask),
        packed,
    )


@pytest.fixture(scope="module")
def inputs():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 256, (2, 40), np.uint8)
    return a, b, rng.normal(0, 4, 16).astype(np.float32), rng.integers(0, 39, 8, np.int32)


def test_every_operation_agrees_with_numpy(inputs):
    a, b, floats, offsets = inputs
    out = np.zeros(80, np.float32)
    scalars = every_operation(*inputs, out)
    x, wide, less = floats[:8], a.astype(int) - b, a[1:33] < b[1:33]
    expected = [
        np.where(x > 0, 2 * x + 1, 7) / np.maximum(x, 3),
        np.roll(x, -3),
        floats[::2] + floats[1::2],
        np.sum([x, x + 1, x + 2, x + 3, x * 2, x * 3, x - 1, x**0], axis=1),
        a[offsets] + 256.0 * a[offsets + 1],
        np.minimum(wide[:16] >> 1, 20),
        np.sqrt(floats[offsets >> 2] + 100),
        x.view(np.uint8)[2::4],
        x <= 0,
    ]
    np.testing.assert_allclose(out, np.concatenate(expected), rtol=1e-5, atol=1e-5)
    mask = sum(1 << int(lane) for lane in np.flatnonzero(less))
    assert scalars == (abs(wide[1:33]).sum(), wide[:16].min(), mask, less.argmax(), less.sum(), 2.5)


@pytest.mark.parametrize(
    ("triple", "cpu", "instruction"),
    [
        ("aarch64-unknown-linux-gnu", "cortex-a72", "uab[ad]"),
        ("x86_64-unknown-linux-gnu", "haswell", "vpsadbw"),
    ],
)
def test_the_same_source_gives_vector_code_on_both_processors(inputs, triple, cpu, instruction):
    every_operation(*inputs, np.zeros(80, np.float32))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu)
    except RuntimeError:
        pytest.skip(f"this llvmlite was built without {triple}")
    code = every_operation.inspect_llvm(every_operation.signatures[0])
    if "llvm.aarch64." in code and not triple.startswith("aarch64"):
        pytest.skip("on aarch64, LLVM has already put in instructions that no other processor has")
    module = llvm.parse_assembly(code)
    module.triple, module.data_layout = triple, str(machine.target_data)
    assert re.search(instruction, machine.emit_assembly(module))
