/** Passes observed values out of If branches. A *scope* is a graph or one of its branches, at any depth. */

import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { parseBodies, replaceBodies } from '../../ir/onnx/bodies.js';

/**
 * Calls `observeScope` on every branch of every If in `graph`, nested Ifs included, and makes each float32 `value` that
 * it returns a new output of that If. The output is empty on a run that does not take the branch. Loop and Scan bodies
 * and excluded Ifs are not entered.
 *
 * @returns The entries from `observeScope`, each with a `value` of `graph` in place of the branch's.
 */
export function exposeBranchValues<T extends { value: Value }>(graph: Graph, observeScope: (scope: Graph) => T[]): T[] {
  const ifNodes = graph.nodes().filter((node) => node.typeUnlessExcluded === 'If');
  return ifNodes.flatMap((ifNode) => {
    const branches = parseBodies(graph, ifNode);
    const entries = branches.flatMap((owner) =>
      [...observeScope(owner), ...exposeBranchValues(owner, observeScope)].map((entry) => ({ owner, entry })),
    );
    // Both branches must have the same number of outputs, though their shapes may differ.
    for (const { owner, entry } of entries) {
      for (const branch of branches) {
        const output =
          branch === owner ? entry.value : branch.op('Identity', [branch.constant(Tensor.from('float32', []))]);
        branch.addOutput(Object.assign(output, { declared: { type: 'float32' } }));
      }
    }
    const newIfNode = replaceBodies(graph, ifNode, branches);
    return entries.map(({ entry }) => {
      const value = graph.createValue('observed');
      newIfNode.setOutput(newIfNode.outputs.length, value);
      return { ...entry, value };
    });
  });
}
