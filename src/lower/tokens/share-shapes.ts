import type { Graph } from '../../graph/graph.js';
import type { Dim, Node, Value } from '../../graph/node.js';
import { liveNodes, type Rewrite } from '../../rewrite/rewrite.js';
import { lowers } from '../../targets/settings.js';

/** A Reshape has `allowzero` from this opset on. */
const FIRST_OPSET = 14;

/** Builds each shape once, from the first Shape nodes that hold its sizes. */
class ShapeStore {
  readonly #sources = new Map<Dim, { shape: Value; axis: number }>();
  readonly #made = new Map<string, Value>();

  constructor(private readonly graph: Graph) {}

  note({ input, output, attributes }: Node): void {
    for (const [axis, size] of (attributes.size ? [] : (input.dims ?? [])).entries())
      if (typeof size === 'string' && !this.#sources.has(size)) this.#sources.set(size, { shape: output, axis });
  }

  #once(key: string, make: () => Value): Value {
    const value = this.#made.get(key) ?? make();
    this.#made.set(key, value);
    return value;
  }

  of(dims: readonly Dim[]): Value | undefined {
    const { graph } = this;
    if (!dims.every((size) => typeof size === 'number' || this.#sources.has(size))) return undefined;
    const partFor = (size: Dim): Value => {
      const source = this.#sources.get(size);
      if (!source) return graph.ints([Number(size)]);
      return this.#once(`size ${size}`, () => graph.op('Gather', [source.shape, graph.ints([source.axis])]));
    };
    return this.#once(String(dims), () => graph.op('Concat', dims.map(partFor), { axis: 0 }));
  }
}

/** Without `allowzero`, a size that turns out to be 0 copies the input's. That must then be the same size. */
function meansItsSizes(reshape: Node, dims: readonly Dim[]): boolean {
  const copied = reshape.input.dims;
  return (
    reshape.number('allowzero', 0) === 1 ||
    dims.every((size, axis) => typeof size === 'number' || size === copied?.[axis])
  );
}

/** A transformer works its batch and length out anew for each Reshape, in more nodes than all its layers have. */
export const shareShapes: Rewrite = {
  name: 'share-shapes',
  suits: lowers,
  apply(graph) {
    if (graph.opset < FIRST_OPSET) return;
    const shapes = new ShapeStore(graph);
    for (const node of liveNodes(graph, 'Shape', 'Reshape')) {
      if (node.op === 'Shape') {
        shapes.note(node);
        continue;
      }
      const { dims } = node.output;
      const shape = dims && !node.inputs[1]?.constant && meansItsSizes(node, dims) ? shapes.of(dims) : undefined;
      if (!shape) continue;
      node.setInput(1, shape);
      node.set({ allowzero: 1 });
    }
  },
};
