import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { MASK_VALUE_THRESHOLD, mayBeMaskValue } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { getFloatReason, needsFloatWeights } from '../../../ir/graph/precision.js';
import {
  isEmbeddingTable,
  LARGE_CONSTANT_ELEMENTS,
  MIN_QUANTIZED_ROW_ELEMENTS,
} from '../../../ir/graph/shared-weights.js';
import { castValues, product, Tensor } from '../../../ir/graph/tensor.js';
import { feedsExcludedNode, readCachedBodies } from '../../../ir/onnx/bodies.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';
import {
  CONTRIB_WEIGHT_INPUTS,
  findNodesBeforeLastLayer,
  isContribOp,
  RECURRENT_OPS,
  WEIGHTED_OPS,
} from '../../../ir/operators.js';
import { countingMatches, type Pass } from '../../../passes/pass.js';
import { roundRows } from '../../rounding/round-to-nearest.js';
import { computeAbsMax } from '../../rounding/scales.js';
import { findPrecisionCriticalLayers } from '../precision-critical-layers.js';
import type { LayerWeights } from '../qdq-plan.js';

const LARGEST_HALF = 65504;

const toFloat32 = (graph: Graph, x: Value): Value =>
  graph.op('Cast', [x], { to: DATA_TYPES.float32 }, `${x.name}_float`);

/** The runtime folds a Cast and a Mul at load. It would keep a DequantizeLinear, and run it every time. */
function restored(graph: Graph, codes: Value, scales: Value): Value {
  return graph.op('Mul', [toFloat32(graph, codes), scales], {}, `${codes.name}_restored`);
}

/** One scale for each position along the axes up to `lastAxis`. */
function scalesFor(graph: Graph, scales: Float32Array, dims: readonly number[], lastAxis: number, hint: string): Value {
  const scaleDims = dims.map((size, axis) => (axis <= lastAxis ? size : 1));
  return graph.constant(Tensor.from('float32', scales, scaleDims), `${hint}_scale`);
}

export function storeWeightOnlyLayer(graph: Graph, node: Node, { quantized: codes, scales, bias }: LayerWeights): void {
  const { dims } = required(node.inputs[1]?.constant, 'weight');
  const stored = graph.constant(Tensor.of({ type: 'int8', dims, data: codes }), `${node.id}_w_quantized`);
  node.setInput(1, restored(graph, stored, scalesFor(graph, scales, dims, 0, `${node.id}_w`)));
  if (bias) node.setInput(2, graph.constant(Tensor.from('float32', bias), `${node.id}_b`));
  else node.dropInputsFrom(2);
}

interface Rows {
  codes: Tensor;
  scales: Float32Array;
}

const asRows = ({ quantized: codes, scales }: LayerWeights, { dims }: Tensor): Rows => ({
  codes: Tensor.of({ type: 'int8', dims, data: codes }),
  scales,
});

/** Every trial of a model stores the same tables. Nothing, for one that has masks or is not finite. */
const roundedRows = new WeakMap<Tensor, Rows | undefined>();

function rowsOf(tensor: Tensor, lastAxis: number): Rows | undefined {
  if (!roundedRows.has(tensor)) {
    const values = tensor.floats();
    const isPlain =
      computeAbsMax(values, 0, values.length) < -MASK_VALUE_THRESHOLD ||
      values.every((x) => !mayBeMaskValue(x) && x < Infinity);
    roundedRows.set(
      tensor,
      isPlain ? asRows(roundRows(values, product(tensor.dims.slice(lastAxis + 1))), tensor) : undefined,
    );
  }
  return roundedRows.get(tensor);
}

/** Only the rows that are looked up are restored, so the table stays small in memory too. */
function storeTable(graph: Graph, table: Value, { codes, scales }: Rows): void {
  const stored = [
    graph.constant(codes, `${table.name}_quantized`),
    scalesFor(graph, scales, codes.dims, 0, table.name),
  ];
  for (const gather of [...table.consumers]) {
    const [rows, rowScales] = stored.map((part) =>
      graph.op('Gather', [part, gather.inputs[1]], {}, `${part.name}_rows`),
    );
    graph.replace(gather.output, restored(graph, rows, rowScales));
  }
}

/** Whether a fused operator holds it as a weight or a table, or every reader in a node's subgraphs does. */
function isWeightWithin(graph: Graph, node: Node, value: Value): boolean {
  if (isContribOp(node)) return CONTRIB_WEIGHT_INPUTS.get(node.type)?.includes(node.inputs.indexOf(value)) ?? false;
  if (!node.op || !node.captures.includes(value) || node.inputs.includes(value)) return false;
  const isWeightIn = (body: Graph, inner: Value): boolean =>
    !body.outputs.includes(inner) &&
    [...inner.consumers].every((reader) => {
      if (['Identity', 'Transpose'].includes(reader.op)) return isWeightIn(body, reader.output);
      if (reader.op === 'Gather') return reader.input === inner && !reader.number('axis', 0);
      return WEIGHTED_OPS.has(reader.op) ? reader.inputs[1] === inner : isWeightWithin(body, reader, inner);
    });
  return readCachedBodies(graph, node).every((body) => {
    const inner = body.find(value.name);
    return !inner || isWeightIn(body, inner);
  });
}

/** The last axis that gets a scale for each of its positions, if the constant is a weight of all its readers. */
function rowAxisOf(graph: Graph, value: Value, { dims }: Tensor): number | undefined {
  const axes = [...value.consumers].map((node) => {
    // A stack of experts' matrices
    if (
      dims.length === 3 &&
      (node.type === 'MoE' ? isWeightWithin(graph, node, value) : node.op === 'Gather' && node.input === value)
    )
      return 1;
    if (isWeightWithin(graph, node, value)) return 0;
    if (RECURRENT_OPS.has(node.op) && [1, 2].includes(node.inputs.indexOf(value))) return 1;
    const isWeight =
      node.inputs[1] === value && ['ConvTranspose', 'MatMul'].includes(node.op) && !needsFloatWeights(node);
    return isWeight ? 0 : undefined;
  });
  const [axis] = axes;
  return axis !== undefined &&
    !graph.outputs.includes(value) &&
    axes.every((other) => other === axis) &&
    product(dims.slice(axis + 1)) >= MIN_QUANTIZED_ROW_ELEMENTS
    ? axis
    : undefined;
}

/** Whether it is a large table or weight, which is stored as int8 whatever runs in integers. */
export function isStorableAsInt8(graph: Graph, value: Value): boolean {
  const tensor = value.constant;
  return (
    tensor?.type === 'float32' &&
    tensor.size >= LARGE_CONSTANT_ELEMENTS &&
    (isEmbeddingTable(value) || rowAxisOf(graph, value, tensor) !== undefined)
  );
}

/** Where its values are features, float16's three digits are far finer than any grid. Elsewhere they must be exact. */
function asHalves(tensor: Tensor, mayRound: boolean): Tensor | undefined {
  const values = tensor.floats();
  const peak = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  if (!(peak <= LARGEST_HALF && peak > 2 ** -8)) return undefined;
  const halves = Tensor.of({ type: 'float16', dims: tensor.dims, data: castValues('float16', values) });
  return mayRound || halves.floats().every((half, i) => half === values[i]) ? halves : undefined;
}

/** Makes a constant the result of a computation, under the name that its readers know. */
function computeAs(value: Value, result: Value): void {
  value.constant = undefined;
  result.producer?.setOutput(0, value);
}

/** Stores in float16 the large constants that are left beside weights in blocks. */
export function storeLargeConstantsAsFp16(graph: Graph): Graph {
  const exact = findPrecisionCriticalLayers(graph);
  for (const value of graph.values()) {
    const { constant, consumers } = value;
    if (constant?.type !== 'float32' || constant.size < LARGE_CONSTANT_ELEMENTS || graph.outputs.includes(value))
      continue;
    if (feedsExcludedNode(graph, value) || [...consumers].some((node) => exact.has(node))) continue;
    const holdsFeatures = (node: Node): boolean => node.opaque || WEIGHTED_OPS.has(node.type) || node.type === 'Add';
    const halves = asHalves(constant, [...consumers].every(holdsFeatures));
    if (halves) computeAs(value, toFloat32(graph, graph.constant(halves, `${value.name}_halves`)));
  }
  return graph;
}

function storeConstants(
  graph: Graph,
  values: readonly Value[],
  tied: ReadonlyMap<string, LayerWeights>,
  target: Target,
): void {
  const body = findNodesBeforeLastLayer(graph.nodes());
  for (const value of countingMatches(graph, values)) {
    const tensor = value.constant;
    const readers = [...value.consumers];
    if (
      tensor?.type !== 'float32' ||
      tensor.size < LARGE_CONSTANT_ELEMENTS ||
      !readers.length ||
      graph.outputs.includes(value)
    )
      continue;
    if (feedsExcludedNode(graph, value) || readers.some(({ type }) => type === 'DequantizeLinear')) continue;
    if (tensor.dims.filter((size) => size > 1).length < 2) continue;
    const setsDurations = readers.some((node) => getFloatReason(node) === 'durations' && needsFloatWeights(node));
    const axis = isEmbeddingTable(value) && !setsDurations ? 0 : rowAxisOf(graph, value, tensor);
    const ofLayer = tied.get(value.name);
    const rows = ofLayer ? asRows(ofLayer, tensor) : axis === undefined ? undefined : rowsOf(tensor, axis);
    if (rows && isEmbeddingTable(value) && target.hasIntegerEmbeddings) {
      storeTable(graph, value, rows);
    } else if (rows && axis !== undefined) {
      const codes = graph.constant(rows.codes, `${value.name}_quantized`);
      computeAs(value, restored(graph, codes, scalesFor(graph, rows.scales, tensor.dims, axis, value.name)));
    } else {
      const mayRound = (node: Node): boolean =>
        getFloatReason(node) !== 'exact' && (body.has(node) || WEIGHTED_OPS.has(node.type) || node.opaque);
      const halves = asHalves(tensor, readers.every(mayRound));
      if (halves) computeAs(value, toFloat32(graph, graph.constant(halves, `${value.name}_halves`)));
    }
  }
}

/** Shrinks the large float constants that no quantized layer took: tables, recurrent weights, and the rest. */
export function createWeightCompressionPass(tied: ReadonlyMap<string, LayerWeights>): Pass {
  return { name: 'store-weights', apply: (graph, { target }) => storeConstants(graph, graph.values(), tied, target) };
}

/** The same for the weights of branches that stayed closed, which have no reader in the `flat` graph that was quantized. */
export function createSubgraphWeightCompressionPass(flat: Graph): Pass {
  const isClosed = ({ name }: Value): boolean => flat.find(name)?.consumers.size === 0;
  return {
    name: 'store-weights',
    apply: (graph, { target }) => storeConstants(graph, graph.values().filter(isClosed), new Map(), target),
  };
}
