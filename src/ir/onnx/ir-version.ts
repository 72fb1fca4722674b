/** Reads and lowers a model's IR version: the version of the ONNX file format, which is separate from its opset. */

import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';

/** Returns the model message that a graph was read from. All clones of the graph share it. */
const getModelMessage = ({ origin }: Graph): onnx.IModelProto => origin ?? {};

/** Returns the IR version that a model declares, or 0 for a graph that was not read from a file. */
export const readIrVersion = (graph: Graph): number => Number(getModelMessage(graph).irVersion ?? 0);

/**
 * Lowers the declared IR version to at most `maxVersion`, in place, which also affects every graph derived from this
 * one. This is safe if the model's opset already existed at `maxVersion`. Exporters declare their latest IR version
 * whatever the model uses, and the element types that a version adds can be used only from the matching opset on.
 */
export function limitIrVersion(graph: Graph, maxVersion: number): void {
  if (readIrVersion(graph) > maxVersion) getModelMessage(graph).irVersion = maxVersion;
}
