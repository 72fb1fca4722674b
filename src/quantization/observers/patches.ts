import type { Graph } from '../../ir/graph/graph.js';
import { computeConvGeometry, isPadded, type Layer } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { Tensor, type TensorData } from '../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';

const MAX_PATCHES = 256;
const LEAST_PATCHES = 16;
/** The batch and up to three spatial axes. */
const MAX_AXES = 4;
/** Multiples of these, modulo 1, cover the unit cube evenly. */
const STEPS = [Math.SQRT2, (1 + Math.sqrt(5)) / 2, Math.sqrt(3), Math.sqrt(7)];

/** Where to cut patches from the sample at this position, as fractions of each axis. */
export function createPatchPositions(position: number): TensorData {
  const data = new Float32Array(MAX_PATCHES * MAX_AXES).map((_, i) => {
    const index = position * MAX_PATCHES + Math.floor(i / MAX_AXES);
    return Math.min(0.9999, (index * STEPS[i % MAX_AXES]) % 1);
  });
  return { type: 'float32', dims: [MAX_PATCHES, MAX_AXES], data };
}

export function addPositionsInput(graph: Graph): Value {
  return graph.addInput(graph.createValue('patch_positions').name, { type: 'float32', dims: [MAX_PATCHES, MAX_AXES] });
}

/** The offsets of a kernel's taps, each as [0 for the batch, ...spatial]. */
function tapOffsets(kernel: number[], dilations: number[]): number[][] {
  return kernel.reduce<number[][]>(
    (taps, size, axis) => taps.flatMap((tap) => Array.from({ length: size }, (_, k) => [...tap, k * dilations[axis]])),
    [[0]],
  );
}

const toFloat = (graph: Graph, x: Value): Value => graph.op('Cast', [x], { to: DATA_TYPES.float32 });
const toIndex = (graph: Graph, x: Value): Value => graph.op('Cast', [x], { to: DATA_TYPES.int64 });

/**
 * The places of some patches' taps, as [taps][patches][batch and spatial axes]. Those in the padding lie outside
 * `sizes`. They are worked out inside the graph, since each sample may have its own size, and may be empty.
 */
function placesOf(graph: Graph, layer: Layer, sizes: Value, positions: Value, count: number): Value {
  const { kernel, strides, dilations, padsBefore, padsAfter } = computeConvGeometry(
    layer,
    layer.node.input.sampleDims?.slice(2) ?? [],
  );
  const axes = kernel.length + 1;
  const steps = graph.ints([1, ...strides]);
  const slack = kernel.map(
    (taps, axis) => (taps - 1) * dilations[axis] + 1 - strides[axis] - padsBefore[axis] - padsAfter[axis],
  );
  const stops = graph.op('Div', [graph.op('Sub', [sizes, graph.ints([0, ...slack])]), steps]);
  const taken = graph.op('Min', [graph.op('ReduceProd', [stops]), graph.ints([count])]);
  const ends = graph.op('Concat', [taken, graph.ints([axes])], { axis: 0 });
  const fractions = graph.op('Slice', [positions, graph.ints([0, 0]), ends]);
  const corners = graph.op('Mul', [toIndex(graph, graph.op('Mul', [fractions, toFloat(graph, stops)])), steps]);
  const offsets = tapOffsets(kernel, dilations).flatMap((tap) =>
    tap.map((offset, axis) => offset - (padsBefore[axis - 1] ?? 0)),
  );
  return graph.op('Add', [corners, graph.constant(Tensor.from('int64', offsets, [layer.taps, 1, axes]))]);
}

interface Cut {
  places: Value;
  /** 0 for each tap that lies in the padding, where there is any. */
  mask?: Value;
}

function cutFor(graph: Graph, layer: Layer, x: Value, positions: Value, count: number): Cut {
  const sizes = graph.slice(graph.op('Shape', [x]), 0, -1);
  const places = placesOf(graph, layer, sizes, positions, count);
  if (!isPadded(layer)) return { places };
  // Padding the tensor would copy it once more. So the taps outside read its edge, and are then set to zero.
  const inside = graph.op('Max', [
    graph.op('Min', [places, graph.op('Sub', [sizes, graph.ints([1])])]),
    graph.ints([0]),
  ]);
  const mask = graph.reduce('ReduceMin', toFloat(graph, graph.op('Equal', [places, inside])), [2], 1).output;
  return { places: inside, mask };
}

/** Layers with the same window on maps of the same size share their places, which keeps the graph quick to load. */
export class PatchSampler {
  readonly #cuts = new Map<string, Cut>();

  constructor(
    private readonly graph: Graph,
    private readonly positions: Value,
  ) {}

  /** About `wanted` of the patches that a layer multiplies by its weights, as [taps][patches][channels]. */
  sample(layer: Layer, wanted: number): Value | undefined {
    const count = Math.max(LEAST_PATCHES, Math.min(MAX_PATCHES, 2 ** Math.ceil(Math.log2(wanted))));
    const { graph } = this;
    const { input } = layer.node;
    const spatial = layer.weight.dims.slice(2).map((_, axis) => axis + 2);
    if (!input.sampleDims || spatial.length >= MAX_AXES) return undefined;
    // A short text's rows are all taken, and need no copy.
    if (!spatial.length && input.sampleDims[0] <= count && count === MAX_PATCHES)
      return graph.op('Unsqueeze', [input, graph.ints([0])]);
    const x = spatial.length ? graph.op('Transpose', [input], { perm: [0, ...spatial, 1] }) : input;
    const sizes = input.dims?.toSpliced(1, 1) ?? input.name;
    const key = JSON.stringify([sizes, computeConvGeometry(layer, input.sampleDims.slice(2)), count]);
    const { places, mask } = this.#cuts.get(key) ?? cutFor(graph, layer, x, this.positions, count);
    this.#cuts.set(key, { places, mask });
    const patches = graph.op('GatherND', [x, places]);
    return mask ? graph.op('Mul', [patches, mask]) : patches;
  }
}
