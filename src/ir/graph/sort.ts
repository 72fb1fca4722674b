import type { Node } from './node.js';

/** Keeps the given order wherever it is valid. Iterative, since graphs are deeper than the call stack. */
export function sortNodes(nodes: Iterable<Node>): Node[] {
  const done = new Set<Node>();
  const open = new Set<Node>();
  for (const root of nodes) {
    const stack = [root];
    for (let node = stack.at(-1); node; node = stack.at(-1)) {
      if (done.has(node) || open.delete(node)) {
        done.add(node);
        stack.pop();
        continue;
      }
      open.add(node);
      for (const { producer } of node.operands.reverse()) {
        if (!producer || done.has(producer)) continue;
        if (open.has(producer)) throw new Error(`the graph has a cycle through node "${producer.label}"`);
        stack.push(producer);
      }
    }
  }
  return [...done];
}
