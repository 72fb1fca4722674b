import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { clipBounds } from '../../../ir/operators.js';
import { emitQuantizedWeights } from '../../qdq/emit/emit.js';
import type { LayerWeights, QuantParams, Range } from '../../qdq/qdq-plan.js';
import { computeQuantParams, maxQuantizedValue } from '../../qdq/quantization-parameters.js';
import { computeAbsMax } from '../../rounding/scales.js';
import type { CalibratedGraph } from '../../transforms/calibrated-graph.js';
import { isReluFusedOnNpu, listFloatInputs, listFloatOutputs } from './supported-nodes.js';

type Width = 'uint8' | 'uint16';

/** Sixteen bits have codes to spare for inputs that reach further than any sample did. */
const WIDE_HEADROOM = 2;
/** The chip's kernels for these give no other grid in sixteen bits. */
const FIXED_GRIDS: Record<string, QuantParams> = {
  Sigmoid: { type: 'uint16', scale: 2 ** -16, zeroPoint: 0 },
  Tanh: { type: 'uint16', scale: 2 ** -15, zeroPoint: 2 ** 15 },
};
const NORMS = /^(Layer|Instance|Group|Batch)Normalization$/;

function rangeOfConstant(tensor: Tensor): Range {
  const range = { low: 0, high: 0 };
  for (const value of tensor.floats())
    Object.assign(range, { low: Math.min(range.low, value), high: Math.max(range.high, value) });
  return range;
}

const gridOver = (range: Range, type: Width, ceiling?: number): QuantParams =>
  computeQuantParams(range, range.low < 0 ? 'asymmetric' : 'unsigned', type, ceiling);

const parametersOf = (graph: Graph, { type, scale, zeroPoint }: QuantParams): Value[] => [
  graph.scalar(scale),
  graph.scalar(zeroPoint, type),
];

function roundTrip(graph: Graph, x: Value, grid: QuantParams): Value {
  const parameters = parametersOf(graph, grid);
  const { constant, name } = x;
  const codesOf = (tensor: Tensor): Float32Array =>
    tensor
      .floats()
      .map((value) =>
        Math.max(0, Math.min(maxQuantizedValue(grid.type), Math.round(value / grid.scale) + grid.zeroPoint)),
      );
  const codes = constant
    ? graph.constant(Tensor.from(grid.type, codesOf(constant), constant.dims), `${name}_quantized`)
    : graph.op('QuantizeLinear', [x, ...parameters], {}, `${name}_quantized`);
  return graph.op('DequantizeLinear', [codes, ...parameters], {}, `${name}_dequantized`);
}

/** A norm's gain takes eight bits, and its bias 32, as a layer's do. */
function writeNorm(graph: Graph, node: Node, input: QuantParams): void {
  const [, gain, bias] = node.inputs;
  if (!gain?.constant) return;
  const grid = gridOver(rangeOfConstant(gain.constant), 'uint8');
  node.setInput(1, roundTrip(graph, gain, grid));
  const scale = Math.fround(grid.scale * input.scale);
  if (!bias?.constant) return;
  const steps = Array.from(bias.constant.floats(), (value) => Math.round(value / scale));
  const codes = graph.constant(Tensor.from('int32', steps));
  node.setInput(2, graph.op('DequantizeLinear', [codes, graph.scalar(scale), graph.scalar(0, 'int32')]));
}

/**
 * The chip rescales a layer's sums by a float16, after adding the zero point. An inexact factor would shift the whole
 * channel by a share of the grid's range, so each scale moves by up to a part in 2,000 to make the factor exact.
 */
function withExactFactors(weights: LayerWeights, input: QuantParams, output: QuantParams): LayerWeights {
  const scales = weights.scales.map((scale) => {
    const factor = (scale * input.scale) / output.scale;
    const unit = 2 ** (Math.floor(Math.log2(factor)) - 10);
    return (Math.round(factor / unit) * unit * output.scale) / input.scale;
  });
  return { ...weights, scales };
}

/** The grid of each tensor at each width. Whatever only moves codes keeps the grid of its input. */
function gridsOf(
  { graph, ranges, weights }: CalibratedGraph,
  observed: ReadonlyMap<string, Range>,
  nodes: ReadonlySet<string>,
  target: Target,
) {
  const rootOf = (value: Value): Value => {
    const { producer } = value;
    // A maximum is one of its input's values, and any of them may be the largest on other samples.
    const selects = producer && [...target.dataMovementOps, 'ReduceMax'].includes(producer.op);
    return selects && nodes.has(producer.id) ? rootOf(producer.input) : value;
  };
  // A bias must fit 32 bits in steps of its input's scale times its weights'.
  const leastSteps = new Map<Value, number>();
  for (const [id, { bias = [], scales }] of weights) {
    const root = rootOf(graph.node(id).input);
    const steps = Array.from(bias, (value, o) => Math.abs(value) / (scales[o] ?? scales[0]) / 2 ** 30);
    leastSteps.set(root, Math.max(leastSteps.get(root) ?? 0, computeAbsMax(Float32Array.from(steps), 0, steps.length)));
  }
  return (name: string, type: Width): QuantParams => {
    const root = rootOf(graph.value(name));
    if (root.constant) return gridOver(rangeOfConstant(root.constant), type);
    const { low, high } = required(observed.get(root.name), `range of ${root.name}`);
    const ceiling = clipBounds(root.producer)?.[1];
    if (type === 'uint8') return gridOver(ranges.get(root.name) ?? { low, high }, type, ceiling);
    const reach = Math.max(WIDE_HEADROOM, ((leastSteps.get(root) ?? 0) * maxQuantizedValue(type)) / (high - low || 1));
    return FIXED_GRIDS[root.producer?.op ?? ''] ?? gridOver({ low: reach * low, high: reach * high }, type, ceiling);
  };
}

/** Puts every tensor of these nodes on a grid. Where a reader has another width than the producer, a second pair converts. */
export function emitNpuQdq(
  refined: CalibratedGraph,
  observed: ReadonlyMap<string, Range>,
  widths: ReadonlyMap<string, Width>,
  target: Target,
): Graph {
  const graph = refined.graph.clone();
  const gridOf = gridsOf(refined, observed, new Set(widths.keys()), target);
  const planned = [...widths].map(([id, width]) => {
    const node = graph.node(id);
    const inputs = refined.weights.has(id) || NORMS.test(node.op) ? [node.input] : listFloatInputs(node);
    return { id, node, width, inputs, results: listFloatOutputs(node), isFused: isReluFusedOnNpu(node) };
  });
  const paired = new Map<string, Value>();
  const unpaired = new Set(planned.flatMap(({ node, isFused }) => (isFused ? node.input : [])));
  for (const { id, node, width, inputs, results, isFused } of planned) {
    const weights = refined.weights.get(id);
    if (weights) {
      const result = isReluFusedOnNpu(node.output.soleConsumer)
        ? required(node.output.soleConsumer, 'rectifier').id
        : id;
      const [input, output] = [node.input.name, result].map((name) => gridOf(name, width));
      emitQuantizedWeights(graph, node, withExactFactors(weights, input, output), input, target);
    } else if (NORMS.test(node.op)) writeNorm(graph, node, gridOf(node.input.name, width));
    for (const x of isFused ? [] : inputs) {
      const read = paired.get(`${width} ${x.name}`) ?? roundTrip(graph, x, gridOf(x.name, width));
      paired.set(`${width} ${x.name}`, read);
      node.replaceInput(x, read);
    }
    for (const y of results.filter((result) => !unpaired.has(result))) {
      const grid = gridOf(y.name, width);
      graph.insertAfterProducer(y, (raw) => roundTrip(graph, isFused ? node.input : raw, grid), `${y.name}_float`);
      paired.set(`${width} ${y.name}`, y);
    }
  }
  return graph;
}
