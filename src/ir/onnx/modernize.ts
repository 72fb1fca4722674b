/**
 * Normalizes a model as it is read, so that the passes need not handle old opsets, local functions or weights listed as
 * inputs.
 */

import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';
import { WEIGHTED_OPS } from '../operators.js';
import { copyMessage } from './codec.js';
import type { ExternalData } from './external-data.js';
import { inlineFunctions } from './inline-functions.js';
import { PER_CHANNEL_OPSET, raiseOpset, type TargetOpset } from './raise-opset.js';
import { toGraph } from './to-graph.js';

/**
 * The first IR version in which an initializer that is also an input is a default value that the caller may override.
 */
const FIRST_IR_VERSION_WITH_DEFAULTS = 4;

/** The operators between a stored weight and its layer, in a model from quantization-aware training. */
const WEIGHT_ROUNDING_OPS = new Set(['QuantizeLinear', 'Clip', 'DequantizeLinear', 'Transpose', 'Mul', 'Identity']);

/** Lists the tensors that may hold the layers' parameters. */
function listParameterNames(nodes: readonly onnx.INodeProto[]): (string | undefined)[] {
  const layers = nodes.filter(({ opType }) => WEIGHTED_OPS.has(opType ?? ''));
  if (!nodes.some(({ opType }) => opType === 'DequantizeLinear')) return layers.map(({ input }) => input?.[1]);

  const sourceNames = new Map<string | undefined, string | undefined>();
  for (const { opType, input, output } of nodes)
    if (WEIGHT_ROUNDING_OPS.has(opType ?? '')) sourceNames.set(output?.[0], sourceNames.get(input?.[0]) ?? input?.[0]);
  // Brevitas can write the weights as Constant nodes, which leaves only the biases and the normalizations to go by.
  const norms = nodes.filter(({ opType }) => opType === 'BatchNormalization');
  return [...layers, ...norms]
    .flatMap(({ input }) => input?.slice(1) ?? [])
    .map((name) => sourceNames.get(name) ?? name);
}

/**
 * Whether most layer weights are also graph inputs, as some exporters write them. Such weights are not meant to be
 * overridden by the caller, and must become constants.
 */
function listsWeightsAsInputs(graph: onnx.IGraphProto): boolean {
  const initializerNames = new Set(graph.initializer?.map(({ name }) => name));
  const inputNames = new Set(graph.input?.map(({ name }) => name));
  const weightNames = listParameterNames(graph.node ?? []).filter((name) => initializerNames.has(name));
  return 2 * weightNames.filter((name) => inputNames.has(name)).length > weightNames.length;
}

/**
 * Returns an equivalent graph at opset 13 or later, with its functions inlined. Its `value_info` is dropped, since that
 * is often stale and the runtime trusts it.
 *
 * @param modelName The model's name in error messages.
 * @param laterOpset An opset above 13. The model is raised to 13 first, and then to this opset.
 */
export function modernize(
  source: onnx.IModelProto,
  modelName: string,
  external: ExternalData,
  laterOpset?: TargetOpset,
): Graph {
  const baseModel = raiseOpset(inlineFunctions(source), modelName, PER_CHANNEL_OPSET);
  const model = laterOpset ? raiseOpset(baseModel, modelName, laterOpset) : baseModel;
  const proto = model.graph ?? {};
  const initializerNames = new Set(proto.initializer?.map((tensor) => tensor.name));
  const hasDefaults = Number(source.irVersion) >= FIRST_IR_VERSION_WITH_DEFAULTS && !listsWeightsAsInputs(proto);
  const inputs = proto.input?.filter((info) => hasDefaults || !initializerNames.has(info.name));
  const graph = toGraph(copyMessage(model, { graph: copyMessage(proto, { input: inputs, valueInfo: [] }) }), external);
  // An input with a default can be overridden, so no pass may treat it as a constant.
  for (const info of inputs ?? []) {
    const value = graph.value(info.name ?? '');
    if (value.constant)
      Object.assign(value, { defaultTensor: value.constant, constant: undefined, isVisibleOutsideGraph: true });
  }
  return graph;
}
