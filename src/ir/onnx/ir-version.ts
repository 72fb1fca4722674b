import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';

const modelOf = ({ origin }: Graph): onnx.IModelProto => origin ?? {};

export const readIrVersion = (graph: Graph): number => Number(modelOf(graph).irVersion ?? 0);

/**
 * Lowers the IR version that a model declares, for every graph that is made from it afterwards. Exporters declare their
 * latest version whatever the model uses, and the element types that a version adds are usable only from its opset on.
 */
export function limitIrVersion(graph: Graph, latest: number): void {
  if (readIrVersion(graph) > latest) modelOf(graph).irVersion = latest;
}
