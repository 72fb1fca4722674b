import { createLazyTensor } from '../../ir/graph/layer.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

function transposed(tensor: Tensor): Tensor {
  const [rows, columns] = tensor.dims;
  return createLazyTensor([columns, rows], () => {
    const [source, turned] = [tensor.floats(), new Float32Array(tensor.size)];
    for (let row = 0; row < rows; row++)
      for (let column = 0; column < columns; column++) turned[column * rows + row] = source[row * columns + column];
    return turned;
  });
}

/** A table that is looked up through a Transpose of the last layer's matrix is stored by rows. The layer takes the Transpose. */
export const transposeTiedEmbeddings: Rewrite = {
  name: 'transpose-tied-embeddings',
  apply(graph) {
    for (const node of liveNodes(graph, 'Transpose')) {
      const { input: matrix, output } = node;
      const isLookedUp = [...output.consumers].some(
        (reader) => reader.op === 'Gather' && reader.input === output && !reader.number('axis', 0),
      );
      const swaps = matrix.constant?.dims.length === 2 && node.ints('perm')?.[0] !== 0;
      if (matrix.constant?.type !== 'float32' || matrix.pinned || output.pinned || !swaps || !isLookedUp) continue;
      const table = graph.constant(transposed(matrix.constant), matrix.name);
      graph.replace(output, table);
      for (const reader of [...matrix.consumers])
        reader.replaceInput(matrix, graph.op('Transpose', [table], { perm: [1, 0] }));
    }
  },
};
