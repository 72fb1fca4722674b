/** Topological sorting of a graph's nodes. */

import type { Node } from './node.js';

/**
 * Orders nodes so that producers precede consumers, keeping the given order wherever it is valid. The depth-first
 * search is iterative, because graphs can be deeper than the call stack.
 *
 * @throws If the nodes form a cycle.
 */
export function sortNodes(nodes: Iterable<Node>): Node[] {
  const sorted = new Set<Node>();
  const inProgress = new Set<Node>();
  for (const root of nodes) {
    const stack = [root];
    for (let node = stack.at(-1); node; node = stack.at(-1)) {
      // A node that is on top of the stack for the second time has had all its producers sorted.
      if (sorted.has(node) || inProgress.delete(node)) {
        sorted.add(node);
        stack.pop();
        continue;
      }
      inProgress.add(node);
      for (const { producer } of node.operands.reverse()) {
        if (!producer || sorted.has(producer)) continue;
        if (inProgress.has(producer)) throw new Error(`the graph has a cycle through node "${producer.displayName}"`);
        stack.push(producer);
      }
    }
  }
  return [...sorted];
}
