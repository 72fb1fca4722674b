import type { Target } from '../../../backends/targets/targets.js';
import type { Preprocessing } from '../../../common/api/measures.js';
import { once } from '../../../common/once.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { DeclaredDim, Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';

/** From bytes to the values that the model's source took: byte · scale + shift, for each channel. */
function scalingOf({ mean, std }: Preprocessing): { scale: number[]; shift: number[] } {
  return { scale: std.map((value) => 1 / (255 * value)), shift: mean.map((value, c) => -value / std[c]) };
}

/** Whether a Q would only give the bytes back, as it does on pixels of 0..1. */
function restoresBytes(node: Node, preprocessing: Preprocessing): boolean {
  const [, step, zero] = node.inputs;
  const { scale, shift } = scalingOf(preprocessing);
  const keeps = (byte: number): boolean =>
    scale.every((own, c) => Math.round((byte * own + shift[c]) / (step?.scalar ?? 0)) + (zero?.scalar ?? 0) === byte);
  return node.type === 'QuantizeLinear' && zero?.constant?.type === 'uint8' && keeps(0) && keeps(255);
}

/** The channels lie on `axis`. A DQ does the cast and the scale in one pass. */
function normalized(graph: Graph, bytes: Value, axis: number, width: DeclaredDim, preprocessing: Preprocessing): Value {
  const { scale, shift } = scalingOf(preprocessing);
  // The runtime starts anew for each run of values that share a factor, so channels that come last are taken a row at a time.
  const repeats = axis === 3 && typeof width === 'number' ? width : 1;
  const byChannel = (values: readonly number[]): Value => {
    const dims = axis === 3 ? [repeats, values.length] : [values.length, ...Array<number>(3 - axis).fill(1)];
    return new Set(values).size > 1
      ? graph.constant(Tensor.from('float32', Array(repeats).fill(values).flat(), dims))
      : graph.scalar(values[0]);
  };
  const scaled =
    axis === 3
      ? graph.op('Mul', [graph.op('Cast', [bytes], { to: DATA_TYPES.float32 }), byChannel(scale)])
      : graph.op('DequantizeLinear', [bytes, graph.constant(Tensor.from('float32', scale))], { axis });
  return shift.some(Boolean) ? graph.op('Add', [scaled, byChannel(shift)]) : scaled;
}

/** Makes a picture's input take bytes, channels last. They are normalized before any padding, so the borders stay exact. */
export function convertInputToUint8(source: Graph, name: string, preprocessing: Preprocessing, target: Target): Graph {
  const graph = source.clone();
  const input = graph.value(name);
  const { type, dims = [] } = input.declared ?? {};
  const isPlanar = preprocessing.layout === 'NCHW';
  const [batch = null, height = null, width = null] = isPlanar ? [dims[0], dims[2], dims[3]] : dims;
  const readers = [...input.consumers];
  Object.assign(input, {
    type: 'uint8',
    declared: { type: 'uint8', dims: [batch, height, width, preprocessing.channels] },
  });
  const arranged = (perm: readonly number[], x = input): Value =>
    String(perm) === '0,1,2,3' ? x : graph.op('Transpose', [x], { perm });
  const asSource = isPlanar ? [0, 3, 1, 2] : [0, 1, 2, 3];
  const floats = (perm: readonly number[]): Value => {
    // An NPU has no DQ with a scale for each channel of an activation.
    const values =
      target.qdqCoverage === 'all'
        ? arranged(perm, normalized(graph, input, 3, width, preprocessing))
        : normalized(graph, arranged(perm), perm.indexOf(3), width, preprocessing);
    return type === 'float32' ? values : graph.op('Cast', [values], { to: DATA_TYPES[type ?? 'float32'] });
  };
  const usual = once(() => floats(asSource));
  for (const reader of readers) {
    // Moving bytes is cheaper than moving floats.
    const turn = reader.type === 'Transpose' ? reader.ints('perm')?.map((axis) => asSource[axis]) : undefined;
    if (target.qdqCoverage !== 'all' && restoresBytes(reader, preprocessing))
      graph.replace(reader.output, arranged(asSource));
    else if (turn) graph.replace(reader.output, floats(turn));
    else reader.replaceInput(input, usual());
  }
  graph.prune();
  return graph;
}
