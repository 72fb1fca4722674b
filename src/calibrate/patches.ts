import type { Graph } from '../graph/graph.js';
import { type Layer, windowOf } from '../graph/layer.js';
import type { Value } from '../graph/node.js';
import { product, Tensor, type TensorData } from '../graph/tensor.js';
import { DATA_TYPES } from '../onnx/tensors.js';

const MAX_PATCHES = 128;
/** The batch and up to three spatial axes. */
const MAX_AXES = 4;
/** Multiples of these, modulo 1, cover the unit cube evenly. */
const STEPS = [Math.SQRT2, (1 + Math.sqrt(5)) / 2, Math.sqrt(3), Math.sqrt(7)];

/** Where to cut patches from the sample at this position, as fractions of each axis. */
export function patchPositions(position: number): TensorData {
  const data = new Float32Array(MAX_PATCHES * MAX_AXES).map((_, i) => {
    const index = position * MAX_PATCHES + Math.floor(i / MAX_AXES);
    return Math.min(0.9999, (index * STEPS[i % MAX_AXES]) % 1);
  });
  return { type: 'float32', dims: [MAX_PATCHES, 1, MAX_AXES], data };
}

export function addPositionsInput(graph: Graph): Value {
  const input = graph.fresh('patch_positions');
  graph.inputs.push(
    Object.assign(input, { pinned: true, declared: { type: 'float32', dims: [MAX_PATCHES, 1, MAX_AXES] } }),
  );
  return input;
}

/** The offsets of a kernel's taps, each as [0 for the batch, ...spatial]. */
function tapOffsets(kernel: number[], dilations: number[]): number[][] {
  return kernel.reduce<number[][]>(
    (taps, size, axis) => taps.flatMap((tap) => Array.from({ length: size }, (_, k) => [...tap, k * dilations[axis]])),
    [[0]],
  );
}

/**
 * Cuts some of the patches that a layer multiplies by its weights, as [patches][taps][channels]. The positions are
 * worked out inside the graph, since each sample may have its own size.
 */
export function cutPatches(
  graph: Graph,
  layer: Layer,
  positions: Value,
  mayBeEmpty: boolean,
): { patches: Value; count: number } | undefined {
  let x = layer.node.input;
  const { shape } = x;
  if (!shape || shape.length - 1 > MAX_AXES) return undefined;
  const { kernel, strides, dilations, padsBefore, padsAfter, output } = windowOf(layer, shape.slice(2));
  const count = Math.min(MAX_PATCHES, shape[0] * product(output));
  if (count < 1) return undefined;
  const axes = kernel.length + 1;
  if ([...padsBefore, ...padsAfter].some(Boolean))
    x = graph.op('Pad', [x, graph.ints([0, 0, ...padsBefore, 0, 0, ...padsAfter])]);
  if (kernel.length) x = graph.op('Transpose', [x], { perm: [0, ...kernel.map((_, axis) => axis + 2), 1] });

  const steps = graph.ints([1, ...strides]);
  const sizes = graph.op('Slice', [graph.op('Shape', [x]), graph.ints([0]), graph.ints([axes])]);
  const slack = graph.ints([0, ...kernel.map((size, axis) => (size - 1) * dilations[axis] + 1 - strides[axis])]);
  const stops = graph.op('Cast', [graph.op('Div', [graph.op('Sub', [sizes, slack]), steps])], {
    to: DATA_TYPES.float32,
  });
  const fractions = graph.op('Slice', [positions, graph.ints([0, 0]), graph.ints([count, axes]), graph.ints([0, 2])]);
  const corners = graph.op('Mul', [
    graph.op('Cast', [graph.op('Mul', [fractions, stops])], { to: DATA_TYPES.int64 }),
    steps,
  ]);
  const offsets = graph.constant(Tensor.from('int64', tapOffsets(kernel, dilations).flat(), [layer.taps, axes]));
  // A batch of detections can be empty. One more row, which is otherwise never cut, gives the indices a target.
  if (mayBeEmpty)
    x = graph.op('Pad', [x, graph.ints(new Array<number>(2 * shape.length).fill(0).with(shape.length, 1))]);
  return { patches: graph.op('GatherND', [x, graph.op('Add', [corners, offsets])]), count };
}
