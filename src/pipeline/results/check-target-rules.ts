/** Checks a finished model against the rules of its target's runtime. */

import type { Settings } from '../../backends/targets/settings.js';
import { KenosisError } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { listScopes } from '../../ir/onnx/bodies.js';

/**
 * Checks every node of these graphs and their subgraphs.
 *
 * @throws KenosisError `unsupported-model` at the first node that the target's runtime would refuse.
 */
export function assertTargetRules(
  graphs: readonly Graph[],
  { target, targetName }: Pick<Settings, 'target' | 'targetName'>,
): void {
  if (!target.rules.length) return;
  for (const graph of graphs) {
    const findConstant = (value: Value | undefined): Tensor | undefined =>
      value && (value.constant ?? graph.find(value.name)?.constant);
    for (const node of listScopes(graph).flatMap((scope) => scope.nodes())) {
      const problem = target.rules.map((rule) => rule(node, findConstant)).find(Boolean);
      if (!problem) continue;
      throw new KenosisError(
        'unsupported-model',
        `--target ${targetName} cannot load the result: the ${node.type} "${node.displayName}" ${problem}. Export the model without that node, or use another --target.`,
      );
    }
  }
}
