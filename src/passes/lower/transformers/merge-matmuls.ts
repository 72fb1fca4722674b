import { sum } from '../../../common/math.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { createLazyTensor } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { countingMatches } from '../../pass.js';
import { inheritNameAndPrecision, type Rewrite } from '../../rewrite.js';

/** The MatMul's bias, if an Add of a vector is all that reads it. */
function biasAfter(node: Node, outputs: number): { bias: Tensor; end: Value } | undefined {
  const add = node.output.soleConsumer;
  const bias = add?.op === 'Add' ? add.operands.find(({ constant }) => constant)?.constant : undefined;
  return add && bias?.type === 'float32' && String(bias.dims) === String(outputs)
    ? { bias, end: add.output }
    : undefined;
}

function sideBySide(matrices: readonly Tensor[]): Tensor {
  const [rows] = matrices[0].dims;
  const width = sum(matrices.map(({ dims }) => dims[1]));
  return createLazyTensor([rows, width], () => {
    const joined = new Float32Array(rows * width);
    let start = 0;
    for (const matrix of matrices) {
      const [values, columns] = [matrix.floats(), matrix.dims[1]];
      for (let row = 0; row < rows; row++)
        joined.set(values.subarray(row * columns, (row + 1) * columns), row * width + start);
      start += columns;
    }
    return joined;
  });
}

function readersOfOne(x: Value): Node[] {
  const isLayerOn = ({ op, inputs: [input, weights] }: Node): boolean => {
    const tensor = weights?.constant;
    const isMatrix = tensor?.type === 'float32' && tensor.dims.length === 2 && tensor.size >= LARGE_CONSTANT_ELEMENTS;
    return op === 'MatMul' && input === x && isMatrix && !weights?.pinned;
  };
  return [...x.consumers].filter(isLayerOn);
}

const keyOf = (group: readonly Node[]): string => String(group.map(({ inputs }) => inputs[1]?.name).sort());

function merge(graph: Graph, group: readonly Node[], matrix: Value): void {
  const widths = group.map(({ inputs }) => inputs[1]?.constant?.dims[1] ?? 0);
  const biases = group.flatMap((node, at) => biasAfter(node, widths[at]) ?? []);
  const hasBias = biases.length === group.length;
  let product = inheritNameAndPrecision(
    graph.add('MatMul', [group[0].input, matrix], {}, `${group[0].id}_merged`),
    group[0],
  );
  const joined = biases.flatMap(({ bias }) => bias.numbers());
  if (hasBias) product = graph.op('Add', [product, graph.constant(Tensor.from('float32', joined))]);
  const parts = graph.split(product, widths, -1);
  for (const [at, part] of parts.entries()) graph.replace(hasBias ? biases[at].end : group[at].output, part);
}

/** MatMuls on one tensor, as those for Q, K and V are, become one and a Split. The tensor is then quantized once. */
export const mergeMatmuls: Rewrite = {
  name: 'merge-matmuls',
  apply(graph) {
    const groups = graph
      .values()
      .map(readersOfOne)
      .filter(({ length }) => length > 1);
    // The branches of a merged decoder share their weights, and must go on doing so.
    const isAlike = (group: readonly Node[]): boolean =>
      group.every(({ inputs }) =>
        [...(inputs[1]?.consumers ?? [])].every((reader) => keyOf(readersOfOne(reader.input)) === keyOf(group)),
      );
    const merged = new Map<string, Value>();
    for (const group of countingMatches(graph, groups.filter(isAlike))) {
      const sorted = group.toSorted((a, b) => (String(a.inputs[1]?.name) < String(b.inputs[1]?.name) ? -1 : 1));
      const weights = sorted.flatMap(({ inputs }) => inputs[1]?.constant ?? []);
      const matrix =
        merged.get(keyOf(group)) ?? graph.constant(sideBySide(weights), `${sorted[0].inputs[1]?.name}_merged`);
      merged.set(keyOf(group), matrix);
      merge(graph, sorted, matrix);
    }
  },
};
