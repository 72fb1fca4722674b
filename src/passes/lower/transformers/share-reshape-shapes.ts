/**
 * Computes each distinct dynamic shape of a transformer once, and gives it to every Reshape that produces it.
 *
 * An exported encoder reads the batch size and the sequence length again for each Reshape, and `normalize-gemms` adds more
 * such Reshapes. On a short query, these small nodes take about a tenth of the time. A shared shape also no longer depends
 * on the Reshape's input, so a chain of Reshapes becomes one.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Dim, Value } from '../../../ir/graph/node.js';
import { isGemmOverTokens } from '../../../ir/operators.js';
import { createExactShape } from '../../exact-shape.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Builds shapes from the Shape nodes that a graph has already, and remembers them. */
class SharedShapes {
  /** For each dynamic size, the first Shape node's output that holds it, and its position there. */
  readonly #sources = new Map<Dim, { shape: Value; axis: number }>();
  readonly #sizes = new Map<Dim, Value>();
  readonly #shapes = new Map<string, ReturnType<typeof createExactShape>>();

  constructor(private readonly graph: Graph) {}

  /** Offers the output of a Shape node as the source of its sizes, for the nodes that follow it. */
  addSource(shape: Value, dims: readonly Dim[]): void {
    for (const [axis, size] of dims.entries()) if (!this.#sources.has(size)) this.#sources.set(size, { shape, axis });
  }

  #getSize(size: Dim): Value | undefined {
    const source = this.#sources.get(size);
    if (typeof size === 'number') return this.graph.ints([size]);
    if (source && !this.#sizes.has(size))
      this.#sizes.set(size, this.graph.slice(source.shape, source.axis, source.axis + 1));
    return this.#sizes.get(size);
  }

  /** Returns the shape input and the attributes of a Reshape to these dims, unless one of the sizes has no source. */
  get(dims: readonly Dim[]): ReturnType<typeof createExactShape> | undefined {
    const key = String(dims);
    const isKnown = dims.every((size) => typeof size === 'number' || this.#sources.has(size));
    if (isKnown && !this.#shapes.has(key)) {
      const sizes = this.graph.op(
        'Concat',
        dims.map((size) => this.#getSize(size)),
        { axis: 0 },
      );
      this.#shapes.set(key, createExactShape(this.graph, sizes));
    }
    return this.#shapes.get(key);
  }
}

/** Replaces the computed shape of each Reshape with a shared one. */
export const shareReshapeShapes: Rewrite = {
  name: 'share-reshape-shapes',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    if (!graph.nodes().some(isGemmOverTokens)) return;
    const shapes = new SharedShapes(graph);
    for (const node of iterateNodes(graph, 'Shape', 'Reshape')) {
      const { input, output } = node;
      if (node.type === 'Shape') {
        // A Shape with `start` or `end` gives only some of the axes.
        if (input.dims && !node.attributes.size) shapes.addSource(output, input.dims);
        continue;
      }
      const shared = output.dims && !node.inputs[1]?.constant ? shapes.get(output.dims) : undefined;
      if (!shared) continue;
      if (input.producer?.typeUnlessExcluded === 'Reshape') node.setInput(0, input.producer.input);
      node.setInput(1, shared.shape);
      node.clearAttributes();
      node.setAttributes(shared.attributes);
    }
  },
};
