import { usesLowerings } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { allNumbers, normalizeAxis, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { dataConsumers } from '../../../ir/operators.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** They work on each value by itself, once their operands are broadcast. */
const ELEMENTWISE = /^(Add|Sub|Mul|Div|Pow|Sqrt|Erf|Tanh|Sigmoid|Relu|Gelu|Neg|Cast|Identity|Where|IsNaN)$/;
/** They work along the last axis alone. */
const ALONG_ROWS = /^(Softmax|LayerNormalization|ReduceMean)$/;

function isAlongRows(node: Node): boolean {
  const axes =
    node.op === 'ReduceMean' ? (node.ints('axes') ?? node.inputs[1]?.constant?.numbers()) : [node.number('axis', -1)];
  const rank = node.input.dims?.length ?? 0;
  const isLastAxis = axes?.length === 1 && normalizeAxis(axes[0], rank) === rank - 1;
  return ALONG_ROWS.test(node.op) && node.number('keepdims', 1) === 1 && isLastAxis;
}

/** For each input of a node, the axis from the end on which it gives this axis of the result. Nothing, if they are mixed. */
function axesBehind(node: Node, axis: number): (number | undefined)[] | undefined {
  const { op, inputs, output } = node;
  const rank = output.dims?.length ?? 0;
  if (node.results.length > 1 || node.operands.some(({ dims }) => !dims)) return undefined;
  if (ELEMENTWISE.test(op))
    return inputs.map((x) => ((x?.dims?.length ?? 0) + axis >= 0 && staticAxisSize(x, axis) !== 1 ? axis : undefined));
  if (axis < -1 && isAlongRows(node)) return [axis];
  if (op === 'MatMul' && axis === -2 && node.operands.every(({ dims = [] }) => dims.length > 1)) return [axis];
  if (op === 'Transpose' && node.ints('perm')) return [(node.ints('perm')?.at(axis) ?? 0) - rank];
  const [before, after] = [node.inputs[0]?.dims ?? [], output.dims ?? []];
  const [leading, rest] = [after.slice(0, rank + axis + 1), after.slice(rank + axis + 1)];
  const keepsLeading = String(before.slice(0, leading.length)) === String(leading) && allNumbers(rest);
  return op === 'Reshape' && keepsLeading ? [leading.length - 1 - before.length] : undefined;
}

/** The values of which only one row along some axis is ever read, with that axis. */
function narrowedBy(graph: Graph, pick: Node, axis: number): Map<Value, number> {
  const narrowed = new Map<Value, number>();
  const axesWanted = (reader: Node, value: Value): (number | undefined)[] => {
    if (reader === pick) return [axis];
    const own = reader.results.length ? narrowed.get(reader.output) : undefined;
    const axes = own === undefined ? undefined : axesBehind(reader, own);
    return reader.inputs
      .flatMap((input, at) => (input === value ? [axes?.[at]] : []))
      .concat(reader.captures.includes(value) ? [undefined] : []);
  };
  for (const node of graph
    .nodes()
    .filter(({ results }) => results.length)
    .reverse()) {
    const [first, ...others] = dataConsumers(node.output).flatMap((reader) => axesWanted(reader, node.output));
    const isAgreed = first !== undefined && others.every((other) => other === first);
    if (isAgreed && !node.output.pinned && axesBehind(node, first)) narrowed.set(node.output, first);
  }
  return narrowed;
}

function narrow(graph: Graph, pick: Node, index: number): void {
  const axis = normalizeAxis(pick.number('axis', 0), pick.input.dims?.length ?? 0) - (pick.input.dims?.length ?? 0);
  const narrowed = narrowedBy(graph, pick, axis);
  if (![...narrowed.keys()].some(({ producer }) => producer?.op === 'MatMul' && producer.inputs[1]?.constant)) return;
  const made = new Map<Value, Value>();
  const rowOf = (value: Value, along: number): Value => {
    const node = value.producer;
    if (!node || narrowed.get(value) !== along)
      return graph.slice(value, index, index ? Number.MAX_SAFE_INTEGER : 1, along);
    if (made.has(value)) return required(made.get(value), 'row');
    const axes = axesBehind(node, along) ?? [];
    const inputs = node.inputs.map((input, at) => (input && axes[at] !== undefined ? rowOf(input, axes[at]) : input));
    if (node.op === 'Reshape')
      inputs[1] = graph.ints((value.dims ?? []).map((size, at, all) => (at - all.length > along ? Number(size) : 0)));
    const attributes = node.op === 'Reshape' ? {} : Object.fromEntries(node.attributes);
    const row = inheritNameAndPrecision(graph.add(node.type, inputs, attributes, `${node.id}_row`), node);
    made.set(value, row);
    return row;
  };
  pick.setInput(0, rowOf(pick.input, axis));
  // Where only its shape is still read, an old node stays beside the new one.
  for (const { producer } of narrowed.keys()) if (producer) producer.name = '';
}

/** A classifier reads only the first or the last token of its last block. Only that row is then computed there. */
export const pruneUnusedTokens: Rewrite = {
  name: 'prune-unused-tokens',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const pick of liveNodes(graph, 'Gather')) {
      const index = pick.inputs[1]?.scalar;
      if ((index === 0 || index === -1) && pick.input.type === 'float32' && pick.input.dims?.length === 3)
        narrow(graph, pick, index);
    }
  },
};
