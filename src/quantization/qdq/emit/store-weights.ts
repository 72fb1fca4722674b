/**
 * Compresses the weights that no integer kernel reads: those of float layers, embedding tables, recurrent weights and
 * other large constants. They are stored as int8 or float16 to shrink the file, and are converted back to float32
 * before use.
 *
 * An int8 constant has one scale per *row*. A row is one position along the leading axes, up to and including
 * `rowAxis`. A node's *float reason* records why it was chosen to stay in float. The reason 'exact' marks a
 * *precision-critical* layer, like a filter bank before a logarithm, which must keep float32 weights.
 */

import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { WeightStorage } from '../../../ir/graph/layer-tag.js';
import { MASK_VALUE_THRESHOLD, mayBeAttentionMaskValue } from '../../../ir/graph/masking.js';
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
import { iterateAndLogEditCount, type Pass } from '../../../passes/pass.js';
import { roundRows } from '../../rounding/round-to-nearest.js';
import { computeAbsMax } from '../../rounding/scales.js';
import { roundTrainedRows } from '../../rounding/trained-weights.js';
import { findLayersBeforeLogOrRoot } from '../precision-critical-layers.js';
import type { LayerWeights } from '../qdq-plan.js';
import { FP16_STORAGE_DEFAULTS } from './defaults.js';

const FP16_MAX = 65504;
/** The positions of the weights W and R among the inputs of LSTM, GRU and RNN. */
const RECURRENT_WEIGHT_INPUTS = [1, 2];

function addCastToFloat32(graph: Graph, input: Value): Value {
  return graph.op('Cast', [input], { to: DATA_TYPES.float32 }, `${input.name}_float`);
}

/**
 * Dequantizes with a Cast and a Mul. ONNX Runtime constant-folds those when it loads the model, whereas it would keep a
 * DequantizeLinear and run it on every call.
 */
function addCastAndScale(graph: Graph, quantized: Value, scales: Value): Value {
  return graph.op('Mul', [addCastToFloat32(graph, quantized), scales], {}, `${quantized.name}_restored`);
}

/**
 * Adds a quantized constant and its DQ, and returns the DQ's output. The zero point is written although it is always 0,
 * because ONNX Runtime's optimizer mishandles a missing one.
 */
export function addDequantizedConstant(
  graph: Graph,
  name: string,
  quantized: Tensor,
  scales: Float32Array,
  perChannel: boolean,
): Value {
  const scaleDims = perChannel ? [scales.length] : [];
  const zeroPoints = Tensor.from(required(quantized.type, 'type'), new Float32Array(scales.length), scaleDims);
  const inputs = [
    graph.constant(quantized, `${name}_quantized`),
    graph.constant(Tensor.from('float32', scales, scaleDims), `${name}_scale`),
    graph.constant(zeroPoints, `${name}_zero_point`),
  ];
  const node = graph.addNode('DequantizeLinear', inputs, perChannel ? { axis: 0 } : {}, `${name}_dequantized`);
  node.name = node.id;
  return node.output;
}

/** Adds a constant with one scale per row, shaped so that it broadcasts against a weight of shape `dims`. */
function addRowScales(
  graph: Graph,
  scales: Float32Array,
  dims: readonly number[],
  rowAxis: number,
  nameHint: string,
): Value {
  const scaleDims = dims.map((size, axis) => (axis <= rowAxis ? size : 1));
  return graph.constant(Tensor.from('float32', scales, scaleDims), `${nameHint}_scale`);
}

/** Adds an int8 constant with the nodes that convert it back, in the form that the target needs, and returns the float values. */
function addInt8Constant(
  graph: Graph,
  { quantized, scales }: QuantizedRows,
  rowAxis: number,
  name: string,
  target: Target,
): Value {
  const { dims } = quantized;
  if (target.weightDequantization === 'cast')
    return addCastAndScale(
      graph,
      graph.constant(quantized, `${name}_quantized`),
      addRowScales(graph, scales, dims, rowAxis, name),
    );
  // A DequantizeLinear has its scales along one axis, so several leading axes are merged into one.
  const rows = rowAxis
    ? new Tensor('int8', [scales.length, quantized.size / scales.length], quantized.bytes)
    : quantized;
  const dequantized = addDequantizedConstant(graph, name, rows, scales, scales.length > 1);
  return rowAxis ? graph.op('Reshape', [dequantized, graph.ints(dims)]) : dequantized;
}

/** Stores the weight of a layer that computes in float as int8. Its bias stays float32. */
export function storeWeightOnlyLayer(graph: Graph, node: Node, weights: LayerWeights, target: Target): void {
  const { dims } = required(node.inputs[1]?.constant, 'weight');
  const { bias } = weights;
  node.setInput(1, addInt8Constant(graph, toQuantizedRows(weights, dims), 0, `${node.id}_w`, target));
  if (bias) node.setInput(2, graph.constant(Tensor.from('float32', bias), `${node.id}_b`));
  else node.dropInputsFrom(2);
}

/** An int8 constant with one scale per row. */
interface QuantizedRows {
  quantized: Tensor;
  scales: Float32Array;
}

function toQuantizedRows({ quantized, scales }: LayerWeights, dims: Tensor['dims']): QuantizedRows {
  return { quantized: Tensor.of({ type: 'int8', dims, data: quantized }), scales };
}

/**
 * The results of `quantizeRows`. A model is quantized several times while its settings are chosen, and this cache
 * rounds each constant only once.
 */
const quantizedRowsCache = new WeakMap<Tensor, QuantizedRows | undefined>();

/**
 * Rounds a constant to int8, row by row. Returns undefined if it is not finite or holds mask values, such as the -1e4
 * of an attention mask, which would swamp the other values of their rows.
 */
function quantizeRows(tensor: Tensor, rowAxis: number, trainedScales?: Float32Array): QuantizedRows | undefined {
  if (!quantizedRowsCache.has(tensor)) {
    const values = tensor.floats();
    const isQuantizable =
      computeAbsMax(values, 0, values.length) < -MASK_VALUE_THRESHOLD ||
      values.every((value) => !mayBeAttentionMaskValue(value) && value < Infinity);
    const rowLength = product(tensor.dims.slice(rowAxis + 1));
    const round = (): LayerWeights =>
      trainedScales ? roundTrainedRows(values, rowLength, trainedScales) : roundRows(values, rowLength);
    const rows = isQuantizable ? toQuantizedRows(round(), tensor.dims) : undefined;
    quantizedRowsCache.set(tensor, rows);
  }
  return quantizedRowsCache.get(tensor);
}

/**
 * Stores an embedding table as int8. Only the rows that are looked up are dequantized, so it stays small in memory too.
 */
function storeEmbeddingTable(graph: Graph, table: Value, { quantized, scales }: QuantizedRows): void {
  const quantizedTable = graph.constant(quantized, `${table.name}_quantized`);
  const tableScales = addRowScales(graph, scales, quantized.dims, 0, table.name);
  for (const gather of [...table.consumers]) {
    const indices = gather.inputs[1];
    const rows = graph.op('Gather', [quantizedTable, indices], {}, `${quantizedTable.name}_rows`);
    const rowScales = graph.op('Gather', [tableScales, indices], {}, `${tableScales.name}_rows`);
    required(rows.producer, 'Gather').layer = gather.layer;
    graph.replace(gather.output, addCastAndScale(graph, rows, rowScales));
  }
}

/** Returns whether every consumer in a subgraph uses a value as a layer's weight or as an embedding table. */
function isOnlyUsedAsWeight(subgraph: Graph, value: Value): boolean {
  if (subgraph.outputs.includes(value)) return false;
  return [...value.consumers].every((consumer) => {
    if (['Identity', 'Transpose'].includes(consumer.typeUnlessExcluded))
      return isOnlyUsedAsWeight(subgraph, consumer.output);
    if (consumer.typeUnlessExcluded === 'Gather') return consumer.input === value && !consumer.number('axis', 0);
    if (WEIGHTED_OPS.has(consumer.typeUnlessExcluded)) return consumer.inputs[1] === value;
    return isWeightInsideNode(subgraph, consumer, value);
  });
}

/**
 * Returns whether a node uses a value as a weight or an embedding table internally. The node is either one of ONNX
 * Runtime's contrib operators, such as Attention, or has subgraphs that read the value from the outer scope.
 */
function isWeightInsideNode(graph: Graph, node: Node, value: Value): boolean {
  if (isContribOp(node)) return CONTRIB_WEIGHT_INPUTS.get(node.type)?.includes(node.inputs.indexOf(value)) ?? false;
  // `typeUnlessExcluded` is empty for a node that the user excluded or that belongs to another domain.
  if (!node.typeUnlessExcluded || !node.captures.includes(value) || node.inputs.includes(value)) return false;
  return readCachedBodies(graph, node).every((subgraph) => {
    const innerValue = subgraph.find(value.name);
    return !innerValue || isOnlyUsedAsWeight(subgraph, innerValue);
  });
}

/**
 * Returns the row axis that suits one consumer of a constant, or undefined if the consumer does not take it as an int8
 * weight.
 */
function findRowAxisForConsumer(graph: Graph, consumer: Node, value: Value, rank: number): number | undefined {
  // A mixture of experts stacks its matrices along axis 0, and each row of each matrix gets a scale.
  if (rank === 3) {
    const selectsExperts =
      consumer.type === 'MoE'
        ? isWeightInsideNode(graph, consumer, value)
        : consumer.typeUnlessExcluded === 'Gather' && consumer.input === value;
    if (selectsExperts) return 1;
  }
  if (isWeightInsideNode(graph, consumer, value)) return 0;
  // Recurrent weights are stacked along axis 0 too, by direction.
  if (
    RECURRENT_OPS.has(consumer.typeUnlessExcluded) &&
    RECURRENT_WEIGHT_INPUTS.includes(consumer.inputs.indexOf(value))
  )
    return 1;
  const isWeight = consumer.inputs[1] === value && ['ConvTranspose', 'MatMul'].includes(consumer.typeUnlessExcluded);
  return isWeight && !needsFloatWeights(consumer) ? 0 : undefined;
}

/**
 * Returns a constant's row axis, if all its consumers agree on one and its rows are long enough to repay their scales.
 */
function findRowAxis(graph: Graph, value: Value, { dims }: Tensor): number | undefined {
  const axes = [...value.consumers].map((consumer) => findRowAxisForConsumer(graph, consumer, value, dims.length));
  const [rowAxis] = axes;
  if (rowAxis === undefined || graph.outputs.includes(value) || axes.some((axis) => axis !== rowAxis)) return undefined;
  return product(dims.slice(rowAxis + 1)) >= MIN_QUANTIZED_ROW_ELEMENTS ? rowAxis : undefined;
}

function isLargeFloat32(tensor: Tensor): boolean {
  return tensor.type === 'float32' && tensor.size >= LARGE_CONSTANT_ELEMENTS;
}

/**
 * Returns whether a value is a large embedding table or weight that can be stored as int8, even if no layer runs in
 * int8.
 */
export function isStorableAsInt8(graph: Graph, value: Value): boolean {
  const tensor = value.constant;
  if (!tensor || !isLargeFloat32(tensor)) return false;
  return isEmbeddingTable(value) || findRowAxis(graph, value, tensor) !== undefined;
}

/** Turns a constant into the output of the node that produced `replacement`, so that its name and consumers stay. */
function replaceConstantWithComputed(value: Value, replacement: Value): void {
  value.constant = undefined;
  replacement.producer?.setOutput(0, value);
}

const absMaxCache = new WeakMap<Tensor, number>();

/** Whether a tensor's largest magnitude neither overflows float16, nor is so small that its values would lose their digits. */
export function fitsFp16Storage(tensor: Tensor): boolean {
  const absMax =
    absMaxCache.get(tensor) ?? tensor.floats().reduce((largest, element) => Math.max(largest, Math.abs(element)), 0);
  absMaxCache.set(tensor, absMax);
  return absMax <= FP16_MAX && absMax > FP16_STORAGE_DEFAULTS.minAbsMax;
}

/**
 * Stores a constant as float16 behind a Cast, if its magnitudes suit that type.
 *
 * @param allowRounding True if the constant is a weight or feeds a layer, where float16's error is negligible beside
 *   int8's. If false, the constant is converted only if float16 holds every value exactly.
 */
function storeAsFp16(graph: Graph, value: Value, tensor: Tensor, allowRounding: boolean): void {
  if (!fitsFp16Storage(tensor)) return;
  const floats = tensor.floats();
  const fp16 = Tensor.of({ type: 'float16', dims: tensor.dims, data: castValues('float16', floats) });
  if (!allowRounding && !fp16.floats().every((element, index) => element === floats[index])) return;
  replaceConstantWithComputed(value, addCastToFloat32(graph, graph.constant(fp16, `${value.name}_fp16`)));
}

/** The kinds of storage, starting with those that need a weight to stay as it is. */
const STORAGE_PRECEDENCE: readonly WeightStorage[] = ['custom', 'fp32', 'fp16', 'int8'];

/** Lists the storage that the plan gives each layer that reads a value, in this graph or in a subgraph. */
function listPlannedStorage(graph: Graph, value: Value): WeightStorage[] {
  return [...value.consumers].flatMap((consumer) => {
    if (consumer.layer) return consumer.layer.weightStorage ?? [];
    if (['Identity', 'Transpose'].includes(consumer.type)) return listPlannedStorage(graph, consumer.output);
    return readCachedBodies(graph, consumer).flatMap((body) => {
      const innerValue = body.find(value.name);
      return innerValue ? listPlannedStorage(body, innerValue) : [];
    });
  });
}

/** Returns the storage that the plan gives a layer's float32 weight, or undefined for any other constant. */
function findPlannedStorage(graph: Graph, value: Value): WeightStorage | undefined {
  if (value.constant?.type !== 'float32' || value.constant.dims.length < 2 || graph.outputs.includes(value))
    return undefined;
  const planned = listPlannedStorage(graph, value);
  return STORAGE_PRECEDENCE.find((storage) => planned.includes(storage));
}

/**
 * Stores the weights that are still float32 as the plan says, and the other large float32 constants as float16, in place.
 * Constants that excluded or precision-critical nodes read, or whose values do not suit float16, stay float32.
 */
export function storeRemainingConstants(graph: Graph, target: Target): void {
  const criticalLayers = findLayersBeforeLogOrRoot(graph);
  // A large constant that a subgraph reads is assumed to be a weight.
  const toleratesRounding = (node: Node): boolean =>
    node.mayHaveSubgraphs || WEIGHTED_OPS.has(node.type) || node.type === 'Add';
  const plannedWeights = new Set(graph.values().filter((value) => findPlannedStorage(graph, value)));
  for (const value of graph.values()) {
    const tensor = value.constant;
    if (!tensor || !isLargeFloat32(tensor) || graph.outputs.includes(value) || plannedWeights.has(value)) continue;
    const consumers = [...value.consumers];
    if (feedsExcludedNode(graph, value) || consumers.some((node) => criticalLayers.has(node))) continue;
    storeAsFp16(graph, value, tensor, consumers.every(toleratesRounding));
  }
  compressConstants(graph, [...plannedWeights], new Map(), target);
}

/**
 * Returns whether a constant is a large float32 matrix, or tensor of higher rank, that may be stored in another type.
 */
function isCompressible(graph: Graph, value: Value, tensor: Tensor): boolean {
  if (!isLargeFloat32(tensor) || !value.consumers.size || graph.outputs.includes(value)) return false;
  if (feedsExcludedNode(graph, value)) return false;
  const isQuantizationScale = [...value.consumers].some(({ type }) => type === 'DequantizeLinear');
  return !isQuantizationScale && tensor.dims.filter((size) => size > 1).length >= 2;
}

/**
 * Stores each layer's weight among `values` as the plan says. Any other compressible constant becomes int8 if it is a weight or an embedding table that can be
 * quantized by rows, and otherwise as float16 where `storeAsFp16` allows.
 */
function compressConstants(
  graph: Graph,
  values: readonly Value[],
  tiedWeights: ReadonlyMap<string, LayerWeights>,
  target: Target,
): void {
  // Constants after the last layer, such as a detector's anchors, must stay exact. So must those of precision-critical
  // layers.
  const nodesBeforeLastLayer = findNodesBeforeLastLayer(graph.nodes());
  const toleratesRounding = (node: Node): boolean =>
    getFloatReason(node) !== 'exact' &&
    (nodesBeforeLastLayer.has(node) || WEIGHTED_OPS.has(node.type) || node.mayHaveSubgraphs);

  for (const value of iterateAndLogEditCount(graph, values)) {
    const tensor = value.constant;
    const storage = findPlannedStorage(graph, value);
    if (!tensor || storage === 'custom' || storage === 'fp32') continue;
    if (storage === 'fp16') {
      if (!feedsExcludedNode(graph, value)) storeAsFp16(graph, value, tensor, true);
      continue;
    }
    if (!isCompressible(graph, value, tensor)) continue;

    const consumers = [...value.consumers];
    const rowAxis = isEmbeddingTable(value) ? 0 : findRowAxis(graph, value, tensor);
    const tiedWeight = tiedWeights.get(value.name);
    let rows: QuantizedRows | undefined;
    if (tiedWeight) rows = toQuantizedRows(tiedWeight, tensor.dims);
    else if (rowAxis !== undefined) rows = quantizeRows(tensor, rowAxis, consumers[0].layer?.trainedScales);

    // A target that cannot gather rows from an int8 table dequantizes the whole table, like any other weight.
    if (rows && isEmbeddingTable(value) && target.hasIntegerEmbeddings) {
      storeEmbeddingTable(graph, value, rows);
    } else if (rows && rowAxis !== undefined) {
      replaceConstantWithComputed(value, addInt8Constant(graph, rows, rowAxis, value.name, target));
    } else {
      storeAsFp16(graph, value, tensor, consumers.every(toleratesRounding));
    }
  }
}

/**
 * Returns the pass that compresses the large float constants that are left after the layers have been quantized.
 *
 * @param tiedWeights The quantized weights of embedding tables that are tied to a layer, by the table's name. Such a
 *   table reuses the layer's values, so that the file holds them once.
 */
export function createCompressRemainingConstantsPass(tiedWeights: ReadonlyMap<string, LayerWeights>): Pass {
  return {
    name: 'store-weights',
    apply: (graph, { target }) => compressConstants(graph, graph.values(), tiedWeights, target),
  };
}

/**
 * Returns the pass that compresses the constants that `createCompressRemainingConstantsPass` had to leave: those of If
 * branches that were not flattened, and weights that a layer with `custom` storage was still reading.
 *
 * @param flattenedGraph The graph on which that pass ran. The constants of the other branches have no consumer in it.
 */
export function createLateWeightCompressionPass(flattenedGraph: Graph): Pass {
  return {
    name: 'store-weights',
    apply(graph, { target }) {
      const wasLeft = (value: Value): boolean =>
        flattenedGraph.find(value.name)?.consumers.size === 0 || findPlannedStorage(graph, value) !== undefined;
      compressConstants(graph, graph.values().filter(wasLeft), new Map(), target);
    },
  };
}
