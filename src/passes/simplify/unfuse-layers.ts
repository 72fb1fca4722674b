import type { Graph } from '../../ir/graph/graph.js';
import type { Attributes, Node, Value } from '../../ir/graph/node.js';
import { isContribOp } from '../../ir/operators.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

const LAYER_WITHIN = new Map([
  ['FusedConv', 'Conv'],
  ['FusedGemm', 'Gemm'],
]);

/** The names of each activation's attributes, in the order in which a FusedConv lists them. Clip's are inputs. */
const PARAMETERS = new Map<string, string[]>(
  Object.entries({ Clip: [], HardSigmoid: ['alpha', 'beta'], LeakyRelu: ['alpha'], Relu: [], Sigmoid: [], Tanh: [] }),
);

function activated(graph: Graph, x: Value, fused: Node): Value {
  const type = fused.text('activation', '');
  const attribute = fused.attributes.get('activation_params');
  const listed = attribute && 'floats' in attribute ? attribute.floats : [];
  if (type === 'Clip') return graph.op(type, [x, ...listed.map((bound) => graph.scalar(bound))]);
  const attributes = (PARAMETERS.get(type) ?? []).map((name, at) => [
    name,
    { float: listed[at] ?? fused.number(`activation_${name}`, 0) },
  ]);
  return type ? graph.op(type, [x], Object.fromEntries(attributes)) : x;
}

/** A layer that the runtime fused when it saved an optimized model becomes standard nodes again. */
export const unfuseLayers: Rewrite = {
  name: 'unfuse-layers',
  apply(graph) {
    for (const node of liveNodes(graph)) {
      const type = isContribOp(node) ? LAYER_WITHIN.get(node.type) : undefined;
      const activation = node.text('activation', '');
      if (!type || node.inputs[1]?.type !== 'float32' || (activation && !PARAMETERS.has(activation))) continue;
      const own: Attributes = Object.fromEntries(
        [...node.attributes].filter(([name]) => !name.startsWith('activation')),
      );
      const product = inheritNameAndPrecision(graph.add(type, node.inputs.slice(0, 3), own), node);
      const residual = node.inputs[3];
      graph.replace(node.output, activated(graph, residual ? graph.op('Add', [product, residual]) : product, node));
    }
  },
};
