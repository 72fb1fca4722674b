import { usesLowerings } from '../../../backends/targets/settings.js';
import { normalizeAxis, sameDims, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** They work on each row by itself. */
const ROW_WISE = /^(Add|Sub|Mul|Div|Relu|LeakyRelu|Clip|Sigmoid|Tanh|Gelu|HardSwish|HardSigmoid|LayerNormalization)$/;

/** Whether its result's shape is the same whatever its input's is. */
function isAbsolute(reshape: Node): boolean {
  return reshape.number('allowzero', 0) === 1 || reshape.inputs[1]?.constant?.numbers().includes(0) === false;
}

/** The matrix whose rows a Reshape has given their leading axes. */
function rowsBehind(value: Value): Value | undefined {
  const reshape = value.producer;
  const width = staticAxisSize(value, -1);
  if (reshape?.op !== 'Reshape' || !width || Number(value.dims?.length) < 3 || !isAbsolute(reshape)) return undefined;
  return reshape.input.dims?.length === 2 && staticAxisSize(reshape.input, 1) === width ? reshape.input : undefined;
}

function skipInnerReshape(graph: Graph, reshape: Node): void {
  const inner = reshape.input.producer;
  if (inner?.op !== 'Reshape' || !isAbsolute(reshape)) return;
  const { input: x } = inner;
  const flattensRows =
    x.dims?.length === 2 && String(reshape.inputs[1]?.constant?.numbers()) === `-1,${staticAxisSize(x, 1)}`;
  if (flattensRows) {
    graph.replace(reshape.output, x);
    return;
  }
  reshape.setInput(0, x);
  graph.removeIfUnused(inner);
}

function moveBeforeReshape(graph: Graph, node: Node): void {
  const { output, operands } = node;
  const rank = output.dims?.length ?? 0;
  const fits = (x: Value): boolean =>
    x.constant ? x.constant.dims.length <= 1 : sameDims(x, output) && !!rowsBehind(x);
  const reshape = operands.find(({ constant }) => !constant)?.producer;
  const isAlongRows = normalizeAxis(node.number('axis', -1), rank) === rank - 1;
  if (!reshape || node.results.length > 1 || !operands.every(fits) || !isAlongRows) return;
  const attributes = [...node.attributes].filter(([name]) => name !== 'axis');
  const inputs = node.inputs.map((x) => x && (rowsBehind(x) ?? x));
  const rows = inheritNameAndPrecision(
    graph.add(node.type, inputs, Object.fromEntries(attributes), `${node.id}_rows`),
    node,
  );
  rows.dims = reshape.input.dims;
  graph.replace(output, graph.op('Reshape', [rows, reshape.inputs[1]], Object.fromEntries(reshape.attributes)));
}

/** Tokens stay the rows of one matrix from a Gemm to the next, which spares the Reshapes between them. */
export const flattenTokens: Rewrite = {
  name: 'flatten-tokens',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const node of liveNodes(graph)) {
      if (node.op === 'Reshape') skipInnerReshape(graph, node);
      else if (ROW_WISE.test(node.op)) moveBeforeReshape(graph, node);
    }
  },
};
