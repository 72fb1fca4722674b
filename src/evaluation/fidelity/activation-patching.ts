/**
 * Measures the error that each layer of a quantized model causes, by *activation patching*:
 *
 * 1. Each FP32 layer is run on the quantized model's activations. The quantized layer's result differs from that by the
 *    layer's *own error*, which leaves out the error that it inherits.
 * 2. One layer's own error is added to the FP32 model's activations, and the change in the model's outputs is measured.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { withSessions } from '../../backends/runtime/session.js';
import { required } from '../../common/errors.js';
import type { Sample } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import type { TensorData } from '../../ir/graph/tensor.js';
import { asFloats } from '../../ir/graph/tensor.js';
import type { SharedTensor, TensorGroup } from './layer-tensors.js';

/** A copy of the FP32 graph with a new input for each shared tensor. */
interface PatchedGraph {
  graph: Graph;
  /** For each shared tensor, the name of its input, and that of the value which the graph computes before the patch. */
  names: Map<SharedTensor, { patch: string; unpatched: string }>;
}

const NO_ERROR: TensorData = { type: 'float32', dims: [], data: new Float32Array(1) };

function addPatches(
  original: Graph,
  tensors: readonly SharedTensor[],
  applyPatch: (graph: Graph, unpatched: Value, patch: Value) => Value,
): PatchedGraph {
  const graph = original.clone();
  const names: PatchedGraph['names'] = new Map();
  for (const tensor of tensors) {
    const patch = graph.addInput(graph.createValue('patch').name, { type: 'float32' });
    const addNodes = (unpatched: Value): Value => {
      names.set(tensor, { patch: patch.name, unpatched: unpatched.name });
      return applyPatch(graph, unpatched, patch);
    };
    graph.insertAfterProducer(graph.value(tensor.original.name), addNodes, 'unpatched');
  }
  return { graph, names };
}

/**
 * Calls `visit` with the FP32 model's outputs on a sample, once with the own error of each group.
 *
 * @param quantized The quantized model's value of each shared tensor, on FP32's scale.
 */
export type Patcher = (
  sample: Sample,
  quantized: ReadonlyMap<SharedTensor, TensorData>,
  visit: (group: TensorGroup, outputs: NamedTensors) => void,
) => Promise<void>;

/** Opens the sessions that patch these tensors of an FP32 graph, and closes them after `work`. */
export function withPatcher<T>(
  original: Graph,
  tensors: readonly SharedTensor[],
  groups: readonly TensorGroup[],
  work: (patch: Patcher) => Promise<T>,
): Promise<T> {
  const replacing = addPatches(original, tensors, (graph, unpatched, patch) => {
    graph.addOutput(unpatched);
    return graph.op('Identity', [patch]);
  });
  const adding = addPatches(original, tensors, (graph, unpatched, patch) => graph.op('Add', [unpatched, patch]));
  const noErrors = Object.fromEntries([...adding.names.values()].map(({ patch }) => [patch, NO_ERROR]));
  const layersGraph = replacing.graph.extractOutputs([...replacing.names.values()].map(({ unpatched }) => unpatched));
  return withSessions([layersGraph, adding.graph], { optimization: 'basic' }, ([layers, model]) =>
    work(async ({ feed }, quantized, visit) => {
      const getNames = ({ names }: PatchedGraph, tensor: SharedTensor) => required(names.get(tensor), 'patch');
      const patches = [...quantized].map(([tensor, value]) => [getNames(replacing, tensor).patch, value]);
      const exactResults = await layers.run({ ...feed, ...Object.fromEntries(patches) });
      const getOwnError = (tensor: SharedTensor): [string, TensorData] => {
        const actual = required(quantized.get(tensor), 'quantized tensor');
        const exact = asFloats(exactResults[getNames(replacing, tensor).unpatched]);
        const data = asFloats(actual).map((value, index) => value - exact[index]);
        return [getNames(adding, tensor).patch, { ...actual, data }];
      };
      for (const group of groups)
        visit(group, await model.run({ ...feed, ...noErrors, ...Object.fromEntries(group.tensors.map(getOwnError)) }));
    }),
  );
}
