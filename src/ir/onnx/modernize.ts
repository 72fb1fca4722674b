import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';
import { WEIGHTED_OPS } from '../operators.js';
import { copyMessage } from './codec.js';
import type { ExternalData } from './external-data.js';
import { inlineFunctions } from './inline-functions.js';
import { type OpsetStage, PER_CHANNEL_OPSET, raiseOpset } from './raise-opset.js';
import { toGraph } from './to-graph.js';

/** From this IR version on, an initializer that is also an input is a default that a caller may override. */
const DEFAULTS_FROM_IR = 4;

/** Some exporters list every weight as an input. Those are no defaults, and must become constants to be quantized. */
function listsItsWeights(graph: onnx.IGraphProto): boolean {
  const stored = new Set(graph.initializer?.map(({ name }) => name));
  const listed = new Set(graph.input?.map(({ name }) => name));
  const weights = (graph.node ?? []).flatMap(({ opType, input }) =>
    WEIGHTED_OPS.has(opType ?? '') && stored.has(input?.[1]) ? [input?.[1]] : [],
  );
  return 2 * weights.filter((name) => listed.has(name)).length > weights.length;
}

/**
 * The same function at opset 13 or later, with its functions inlined. It has no `value_info`, which is often stale and
 * which the runtime trusts.
 */
export function modernize(source: onnx.IModelProto, name: string, external: ExternalData, further?: OpsetStage): Graph {
  const usual = raiseOpset(inlineFunctions(source), name, PER_CHANNEL_OPSET);
  const model = further ? raiseOpset(usual, name, further) : usual;
  const proto = model.graph ?? {};
  const stored = new Set(proto.initializer?.map((tensor) => tensor.name));
  const hasDefaults = Number(source.irVersion) >= DEFAULTS_FROM_IR && !listsItsWeights(proto);
  const input = proto.input?.filter((info) => hasDefaults || !stored.has(info.name));
  const graph = toGraph(copyMessage(model, { graph: copyMessage(proto, { input, valueInfo: [] }) }), external);
  for (const info of input ?? []) {
    const value = graph.value(info.name ?? '');
    if (value.constant) Object.assign(value, { defaultTensor: value.constant, constant: undefined, pinned: true });
  }
  return graph;
}
