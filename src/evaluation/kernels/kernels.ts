/** Finds the kernels that ONNX Runtime really runs for a model, by having it save its optimized graph and reading that back. */

import { join } from 'node:path';
import { type SessionOptions, withSession } from '../../backends/runtime/session.js';
import type { KernelCounts } from '../../common/api/measures.js';
import { withScratchFolder } from '../../common/files.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { readModel } from '../../ir/onnx/read.js';

// These patterns match operator types in an optimized graph. The MatMul patterns include Gemm.
export const INTEGER_CONV = /^(QLinearConv|ConvInteger)$/;
export const INTEGER_MATMUL = /^(QGemm|QLinearMatMul|MatMulInteger|DynamicQuantizeMatMul)/;
export const FLOAT_CONV = /^(Nhwc)?(Fused)?Conv$/;
/** This includes MatMulNBits, which is a float kernel unless `isInt8MatMulNBits` holds. */
export const FLOAT_MATMUL = /^((Fused)?(Gemm|MatMul)|MatMulNBits)$/;

/** The `accuracy_level` at which MatMulNBits quantizes its input to int8, instead of dequantizing its weights. */
export const INT8_ACCURACY_LEVEL = 4;
/**
 * A square constant with more rows than this is taken for a layer's weights, and not for a rotation that the quantizer
 * added.
 */
const MAX_ROTATION_SIZE = 64;

/** Returns whether a node is a MatMulNBits that multiplies in int8. */
export const isInt8MatMulNBits = (node: Node): boolean =>
  node.type === 'MatMulNBits' && node.number('accuracy_level', 0) === INT8_ACCURACY_LEVEL;

/**
 * Returns whether a node is a block-wise rotation of activations (as in QuaRot): a MatMul by a small square constant,
 * between two Reshapes. The quantizer adds such rotations, so they do not count as layers of the model.
 */
export function isRotationMatMul({ type, inputs: [activations, matrix], results }: Node): boolean {
  const [rowCount, columnCount] = matrix?.constant?.dims ?? [];
  const isBetweenReshapes = activations?.producer?.type === 'Reshape' && results[0]?.soleConsumer?.type === 'Reshape';
  return type === 'MatMul' && isBetweenReshapes && rowCount === columnCount && rowCount <= MAX_ROTATION_SIZE;
}

/** Counts the nodes of each operator type, with the most frequent type first. */
export function countOperators(nodes: readonly Node[]): Record<string, number> {
  const counts = new Map<string, number>();
  for (const { type } of nodes) counts.set(type, (counts.get(type) ?? 0) + 1);
  return Object.fromEntries([...counts].sort(([, countA], [, countB]) => countB - countA));
}

/** Returns the nodes of all scopes: the graph, and its If, Loop and Scan subgraphs at any depth. */
export const listAllNodes = (graph: Graph): Node[] => listScopes(graph).flatMap((scope) => scope.nodes());

/**
 * Returns the nodes of an optimized graph.
 *
 * @param saveOptimized Opens a session that writes its optimized graph to the given temporary path.
 * @param listNodes Selects the nodes to return. The default leaves out subgraphs.
 */
export function readOptimizedNodes(
  saveOptimized: (optimizedPath: string) => Promise<unknown>,
  listNodes = (optimized: Graph): Node[] => optimized.nodes(),
): Promise<Node[]> {
  return withScratchFolder(async (folder) => {
    const path = join(folder, 'optimized.onnx');
    await saveOptimized(path);
    return listNodes(readModel(path).graph);
  });
}

/** Has the runtime optimize a graph at the given level, and returns the resulting nodes. */
export function listOptimizedNodes(
  graph: Graph,
  optimization: SessionOptions['optimization'],
  listNodes?: (optimized: Graph) => Node[],
): Promise<Node[]> {
  const saveOptimized = (optimizedPath: string): Promise<void> =>
    withSession(graph, { optimization, optimizedPath, threads: 1 }, async () => {});
  return readOptimizedNodes(saveOptimized, listNodes);
}

/** Counts the integer and float kernels that the runtime runs for a graph, with all optimizations on. */
export async function countKernels(graph: Graph): Promise<KernelCounts> {
  return countKernelsInNodes(await listOptimizedNodes(graph, 'all', listAllNodes));
}

/** Counts the integer and float kernels among the nodes of a graph that is already optimized. */
export function countKernelsInNodes(nodes: readonly Node[]): KernelCounts {
  const countMatching = (pattern: RegExp): number => nodes.filter(({ type }) => pattern.test(type)).length;
  const int8MatMulNBitsCount = nodes.filter(isInt8MatMulNBits).length;
  const rotationCount = nodes.filter(isRotationMatMul).length;
  return {
    integerConvs: countMatching(INTEGER_CONV),
    floatConvs: countMatching(FLOAT_CONV),
    integerMatMuls: countMatching(INTEGER_MATMUL) + int8MatMulNBitsCount,
    floatMatMuls: countMatching(FLOAT_MATMUL) - int8MatMulNBitsCount - rotationCount,
    operators: countOperators(nodes),
  };
}
