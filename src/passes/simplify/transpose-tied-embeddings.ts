/**
 * Stores a tied embedding table (one that is also the output layer's weight) with one row per token.
 *
 * Some exports store the output layer's [hidden, vocabulary] matrix W and look tokens up with Gather(Transpose(W)).
 * This stores the transpose E instead, so the lookup is Gather(E) and the output layer reads Transpose(E). One
 * quantized copy of E can then serve both.
 */

import { createLazyTensor } from '../../ir/graph/layer.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

function transposeMatrix(matrix: Tensor): Tensor {
  const [rowCount, columnCount] = matrix.dims;
  return createLazyTensor([columnCount, rowCount], () => {
    const source = matrix.floats();
    const result = new Float32Array(matrix.size);
    for (let row = 0; row < rowCount; row++) {
      for (let column = 0; column < columnCount; column++)
        result[column * rowCount + row] = source[row * columnCount + column];
    }
    return result;
  });
}

/** Moves the Transpose of a constant matrix from its embedding lookup to its other consumers. */
export const transposeTiedEmbeddings: Rewrite = {
  name: 'transpose-tied-embeddings',
  apply(graph) {
    for (const transpose of iterateNodes(graph, 'Transpose')) {
      const { input: matrix, output } = transpose;
      // `typeUnlessExcluded` is the operator type, or '' for a node that the user excluded from quantization.
      const feedsLookup = [...output.consumers].some(
        (consumer) =>
          consumer.typeUnlessExcluded === 'Gather' && consumer.input === output && !consumer.number('axis', 0),
      );
      const swapsAxes = matrix.constant?.dims.length === 2 && transpose.ints('perm')?.[0] !== 0;
      if (
        matrix.constant?.type !== 'float32' ||
        matrix.isVisibleOutsideGraph ||
        output.isVisibleOutsideGraph ||
        !swapsAxes ||
        !feedsLookup
      )
        continue;
      const embeddingTable = graph.constant(transposeMatrix(matrix.constant), matrix.name);
      graph.replace(output, embeddingTable);
      for (const consumer of [...matrix.consumers]) {
        consumer.replaceInput(matrix, graph.op('Transpose', [embeddingTable], { perm: [1, 0] }));
      }
    }
  },
};
