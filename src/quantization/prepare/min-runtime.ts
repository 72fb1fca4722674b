import { findFirstRuntimeForOpset, findLatestIrVersion } from '../../backends/targets/runtime-versions.js';
import { KenosisError } from '../../common/errors.js';
import { limitIrVersion, readIrVersion } from '../../ir/onnx/ir-version.js';
import { readModel } from '../../ir/onnx/read.js';
import type { Model } from '../../models/read-folder.js';

/**
 * Makes a source loadable by the runtime that `--min-runtime` names, by lowering its IR version.
 * @throws If a graph's opset is too new for that runtime, or the IR version of a graph that is copied unchanged.
 */
export function fitToMinRuntime({ parts, skippedGraphs: setAside }: Model, minor: number): void {
  const latest = findLatestIrVersion(minor);
  for (const { graph } of parts) limitIrVersion(graph, latest);
  for (const { name, graph } of [...parts, ...[...(setAside?.keys() ?? [])].map(readModel)]) {
    const isOpsetNewer = findFirstRuntimeForOpset(graph.opset) > minor;
    if (!isOpsetNewer && readIrVersion(graph) <= latest) continue;
    const [kind, version] = isOpsetNewer ? ['opset', graph.opset] : ['IR version', readIrVersion(graph)];
    const problem = `${name} has ${kind} ${version}, which ONNX Runtime 1.${minor} cannot load`;
    throw new KenosisError('invalid-option', `${problem}. Export it with an earlier ${kind}, or raise --min-runtime.`);
  }
}
