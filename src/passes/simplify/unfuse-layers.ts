/**
 * Splits FusedConv and FusedGemm, which ONNX Runtime writes when it saves an optimized model, into the standard layer,
 * its residual Add if any, and its activation. The quantizer matches only the standard operators.
 */

import type { Graph } from '../../ir/graph/graph.js';
import type { Attributes, Node, Value } from '../../ir/graph/node.js';
import { isContribOp } from '../../ir/operators.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';

const STANDARD_OP_BY_FUSED_OP = new Map([
  ['FusedConv', 'Conv'],
  ['FusedGemm', 'Gemm'],
]);

/**
 * The supported activations, with their attributes in the order of FusedConv's `activation_params`. Clip's bounds are
 * inputs.
 */
const ATTRIBUTES_BY_ACTIVATION = new Map<string, string[]>([
  ['Clip', []],
  ['HardSigmoid', ['alpha', 'beta']],
  ['LeakyRelu', ['alpha']],
  ['Relu', []],
  ['Sigmoid', []],
  ['Tanh', []],
]);

/** Applies a fused node's activation to `input` as a separate node. Returns `input` if there is no activation. */
function addActivation(graph: Graph, input: Value, fused: Node): Value {
  const activation = fused.text('activation', '');
  if (!activation) return input;
  const paramsAttribute = fused.attributes.get('activation_params');
  const params = paramsAttribute && 'floats' in paramsAttribute ? paramsAttribute.floats : [];
  if (activation === 'Clip') return graph.op(activation, [input, ...params.map((bound) => graph.scalar(bound))]);
  // FusedGemm has one attribute per parameter, such as `activation_alpha`, in place of the list.
  const attributes = (ATTRIBUTES_BY_ACTIVATION.get(activation) ?? []).map((name, index) => [
    name,
    { float: params[index] ?? fused.number(`activation_${name}`, 0) },
  ]);
  return graph.op(activation, [input], Object.fromEntries(attributes));
}

/** Replaces each float32 FusedConv or FusedGemm whose activation is supported with standard nodes. */
export const unfuseLayers: Rewrite = {
  name: 'unfuse-layers',
  apply(graph) {
    for (const fused of iterateNodes(graph)) {
      const standardOp = isContribOp(fused) ? STANDARD_OP_BY_FUSED_OP.get(fused.type) : undefined;
      if (!standardOp || fused.inputs[1]?.type !== 'float32') continue;
      const activation = fused.text('activation', '');
      if (activation && !ATTRIBUTES_BY_ACTIVATION.has(activation)) continue;

      const layerAttributes: Attributes = Object.fromEntries(
        [...fused.attributes].filter(([name]) => !name.startsWith('activation')),
      );
      const layer = graph.addNode(standardOp, fused.inputs.slice(0, 3), layerAttributes);
      const layerOutput = inheritNameAndPrecision(layer, fused);
      const residual = fused.inputs[3];
      const preActivation = residual ? graph.op('Add', [layerOutput, residual]) : layerOutput;
      graph.replace(fused.output, addActivation(graph, preActivation, fused));
    }
  },
};
