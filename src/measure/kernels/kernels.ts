import { join } from 'node:path';
import type { Kernels } from '../../api/measures.js';
import type { Graph } from '../../graph/graph.js';
import type { Node } from '../../graph/node.js';
import { readModel } from '../../onnx/read.js';
import { type SessionOptions, withSession } from '../../runtime/session.js';
import { withScratchFolder } from '../../support/files.js';

export const INTEGER_CONV = /^(QLinearConv|ConvInteger)$/;
export const INTEGER_MATMUL = /^(QGemm|QLinearMatMul|MatMulInteger|DynamicQuantizeMatMul)/;
export const FLOAT_CONV = /^(Nhwc)?(Fused)?Conv$/;
/** MatMulNBits keeps its weights in integers, and multiplies in float. */
export const FLOAT_MATMUL = /^((Fused)?(Gemm|MatMul)|MatMulNBits)$/;

/** The most frequent first. */
export function countOperators(nodes: readonly Node[]): Record<string, number> {
  const counts = new Map<string, number>();
  for (const { type } of nodes) counts.set(type, (counts.get(type) ?? 0) + 1);
  return Object.fromEntries([...counts].sort((a, b) => b[1] - a[1]));
}

export function optimizedNodes(graph: Graph, optimization: SessionOptions['optimization']): Promise<Node[]> {
  return withScratchFolder(async (folder) => {
    const optimizedPath = join(folder, 'optimized.onnx');
    await withSession(graph, { optimization, optimizedPath, threads: 1 }, async () => {});
    return readModel(optimizedPath).graph.nodes();
  });
}

export async function kernelsOf(graph: Graph): Promise<Kernels> {
  return kernelsIn(await optimizedNodes(graph, 'all'));
}

export function kernelsIn(nodes: readonly Node[]): Kernels {
  const count = (pattern: RegExp): number => nodes.filter(({ type }) => pattern.test(type)).length;
  return {
    integerConvs: count(INTEGER_CONV),
    floatConvs: count(FLOAT_CONV),
    integerMatMuls: count(INTEGER_MATMUL),
    floatMatMuls: count(FLOAT_MATMUL),
    operators: countOperators(nodes),
  };
}
