/**
 * Implements `--min-runtime` for the source model, whose opset and IR version must both suit that version of ONNX
 * Runtime.
 */

import { findFirstRuntimeForOpset, findLatestIrVersion } from '../../backends/targets/runtime-versions.js';
import { KenosisError } from '../../common/errors.js';
import { limitIrVersion, readIrVersion } from '../../ir/onnx/ir-version.js';
import { readModel } from '../../ir/onnx/read.js';
import type { Model } from '../../models/read-folder.js';

/**
 * Lowers the IR version of each graph that will be quantized, in place, to one that ONNX Runtime 1.`minorVersion`
 * loads. Those graphs are the model's `parts`. Its `skippedGraphs` are files that are copied unchanged.
 * @throws If a graph's opset is too new for that runtime, or if a graph that is copied unchanged has too new an IR
 * version.
 */
export function fitToMinRuntime({ parts, skippedGraphs }: Model, minorVersion: number): void {
  const maxIrVersion = findLatestIrVersion(minorVersion);
  for (const { graph } of parts) limitIrVersion(graph, maxIrVersion);
  const copiedFiles = [...(skippedGraphs?.keys() ?? [])].map(readModel);
  for (const { name, graph } of [...parts, ...copiedFiles]) {
    const isOpsetTooNew = findFirstRuntimeForOpset(graph.opset) > minorVersion;
    if (!isOpsetTooNew && readIrVersion(graph) <= maxIrVersion) continue;
    const kind = isOpsetTooNew ? 'opset' : 'IR version';
    const version = isOpsetTooNew ? graph.opset : readIrVersion(graph);
    const problem = `${name} has ${kind} ${version}, which ONNX Runtime 1.${minorVersion} cannot load`;
    throw new KenosisError('invalid-option', `${problem}. Export it with an earlier ${kind}, or raise --min-runtime.`);
  }
}
