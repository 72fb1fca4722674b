import type { Feed } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';

/** Whether rows of a table are looked up by it, perhaps after a Cast or a Reshape. */
export function isGatherIndex(value: Value): boolean {
  return [...value.consumers].some((node) =>
    node.type === 'Gather'
      ? node.inputs[1] === value
      : ['Cast', 'Reshape'].includes(node.type) && node.input === value && isGatherIndex(node.output),
  );
}

/** Each place that the mask hides takes the value of one that it shows, in the same row. */
function filled(tensor: TensorData, mask: Float32Array): TensorData {
  const length = tensor.dims[1];
  const data = tensor.data.slice();
  for (let start = 0; start < mask.length; start += length) {
    const places = Array.from({ length }, (_, i) => start + i);
    const shown = places.filter((at) => mask[at]);
    for (const [turn, at] of places.filter((place) => shown.length && !mask[place]).entries())
      data[at] = data[shown[turn % shown.length]];
  }
  return { ...tensor, data };
}

/** Puts real tokens in the place of a text's padding, which stays masked. Nothing for a model that can have none. */
export function createPaddingReplacer({ inputs }: Graph): ((feed: Feed) => Feed) | undefined {
  const indices = inputs.filter(isGatherIndex);
  const masks = inputs.filter((input) => !indices.includes(input) && input.declared?.dims?.length === 2);
  if (!indices.length || !masks.length) return undefined;
  return (feed) => {
    const dims = feed[indices[0]?.name]?.dims;
    const fits = ({ name }: Value): boolean => dims?.length === 2 && String(feed[name].dims) === String(dims);
    const mask = masks
      .filter(fits)
      .map(({ name }) => asFloats(feed[name]))
      .find((values) => values.every((value) => value === 0 || value === 1));
    if (!mask?.includes(0)) return feed;
    return { ...feed, ...Object.fromEntries(indices.filter(fits).map(({ name }) => [name, filled(feed[name], mask)])) };
  };
}
