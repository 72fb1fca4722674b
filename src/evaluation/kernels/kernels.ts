import { join } from 'node:path';
import { type SessionOptions, withSession } from '../../backends/runtime/session.js';
import type { KernelCounts } from '../../common/api/measures.js';
import { withScratchFolder } from '../../common/files.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { readModel } from '../../ir/onnx/read.js';

export const INTEGER_CONV = /^(QLinearConv|ConvInteger)$/;
export const INTEGER_MATMUL = /^(QGemm|QLinearMatMul|MatMulInteger|DynamicQuantizeMatMul)/;
export const FLOAT_CONV = /^(Nhwc)?(Fused)?Conv$/;
export const FLOAT_MATMUL = /^((Fused)?(Gemm|MatMul)|MatMulNBits)$/;

/** MatMulNBits keeps its weights in integers, and multiplies in integers only at this accuracy level. */
export const isInt8MatMulNBits = (node: Node): boolean =>
  node.type === 'MatMulNBits' && node.number('accuracy_level', 0) === 4;

/** A product of blocks of channels with a small square matrix is a step before a layer, and none itself. */
export function isRotationMatMul({ type, inputs: [blocks, weights], results }: Node): boolean {
  const [rows, columns] = weights?.constant?.dims ?? [];
  const isInBlocks = blocks?.producer?.type === 'Reshape' && results[0]?.soleConsumer?.type === 'Reshape';
  return type === 'MatMul' && isInBlocks && rows === columns && rows <= 64;
}

/** The most frequent first. */
export function countOperators(nodes: readonly Node[]): Record<string, number> {
  const counts = new Map<string, number>();
  for (const { type } of nodes) counts.set(type, (counts.get(type) ?? 0) + 1);
  return Object.fromEntries([...counts].sort((a, b) => b[1] - a[1]));
}

/** With those of its subgraphs. */
export const listAllNodes = (graph: Graph): Node[] => listScopes(graph).flatMap((scope) => scope.nodes());

/** The nodes of the optimized graph that `load` has the runtime save. */
export function readOptimizedNodes(
  load: (optimizedPath: string) => Promise<unknown>,
  nodesOf = (optimized: Graph): Node[] => optimized.nodes(),
): Promise<Node[]> {
  return withScratchFolder(async (folder) => {
    const path = join(folder, 'optimized.onnx');
    await load(path);
    return nodesOf(readModel(path).graph);
  });
}

export function listOptimizedNodes(
  graph: Graph,
  optimization: SessionOptions['optimization'],
  nodesOf?: (optimized: Graph) => Node[],
): Promise<Node[]> {
  const load = (optimizedPath: string): Promise<void> =>
    withSession(graph, { optimization, optimizedPath, threads: 1 }, async () => {});
  return readOptimizedNodes(load, nodesOf);
}

/** What the runtime runs for a graph. */
export async function countKernels(graph: Graph): Promise<KernelCounts> {
  return countKernelsInNodes(await listOptimizedNodes(graph, 'all', listAllNodes));
}

export function countKernelsInNodes(nodes: readonly Node[]): KernelCounts {
  const count = (pattern: RegExp): number => nodes.filter(({ type }) => pattern.test(type)).length;
  const inBlocks = nodes.filter(isInt8MatMulNBits).length;
  return {
    integerConvs: count(INTEGER_CONV),
    floatConvs: count(FLOAT_CONV),
    integerMatMuls: count(INTEGER_MATMUL) + inBlocks,
    floatMatMuls: count(FLOAT_MATMUL) - inBlocks - nodes.filter(isRotationMatMul).length,
    operators: countOperators(nodes),
  };
}
