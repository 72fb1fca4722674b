/** Rewrites the mathematical operators that Qualcomm's NPU refuses or gets wrong, as formulas of simpler ones. */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Adds the nodes that replace one node, and returns their output. Returns undefined if the node can stay. */
type Decomposition = (graph: Graph, node: Node) => Value | undefined;

/** Softplus(x) = Relu(x) + Log(1 + Exp(-|x|)), in which no value can overflow. The 16-bit kernel is wrong. */
const decomposeSoftplus: Decomposition = (graph, { input: x }) => {
  const decay = graph.op('Exp', [graph.op('Neg', [graph.op('Abs', [x])])]);
  return graph.op('Add', [graph.op('Relu', [x]), graph.op('Log', [graph.op('Add', [decay, graph.scalar(1)])])]);
};

/** Tanh(x) = 2 · Sigmoid(2x) - 1. The NPU refuses a Tanh with five axes, and in 16 bits can miscompile one after a Gemm. */
const decomposeTanh: Decomposition = (graph, { input: x }) => {
  if (x.dims?.length !== 5 && x.producer?.type !== 'Gemm') return undefined;
  const double = (value: Value): Value => graph.op('Mul', [value, graph.scalar(2)]);
  return graph.op('Add', [double(graph.op('Sigmoid', [double(x)])), graph.scalar(-1)]);
};

/** ReduceL2(x) = Sqrt(ReduceSum(x · x)). The NPU has no quantized kernel for it. */
const decomposeReduceL2: Decomposition = (graph, node) => {
  const x = node.input;
  const axesAttribute = node.ints('axes');
  const axes = axesAttribute ? graph.ints(axesAttribute) : node.inputs[1];
  const attributes = {
    keepdims: node.number('keepdims', 1),
    noop_with_empty_axes: node.number('noop_with_empty_axes', 0),
  };
  return graph.op('Sqrt', [graph.op('ReduceSum', [graph.op('Mul', [x, x]), ...(axes ? [axes] : [])], attributes)]);
};

const DECOMPOSITIONS: Record<string, Decomposition> = {
  Softplus: decomposeSoftplus,
  Tanh: decomposeTanh,
  ReduceL2: decomposeReduceL2,
};

/** Replaces each such operator on float32 values. */
export const decomposeMathOperators: Rewrite = {
  name: 'decompose-math-operators',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const node of iterateNodes(graph, ...Object.keys(DECOMPOSITIONS))) {
      const replacement = node.input.type === 'float32' && DECOMPOSITIONS[node.type](graph, node);
      if (replacement) graph.replace(node.output, replacement);
    }
  },
};
