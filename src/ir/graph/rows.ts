import { sum } from '../../common/math.js';
import { bytesOf, elementsOf, type TensorData } from './tensor.js';

/** End to end, along the first axis. */
export function joinRows(parts: readonly TensorData[]): TensorData {
  const [{ type, dims }] = parts;
  const data = elementsOf(type, new Uint8Array(Buffer.concat(parts.map(({ data }) => bytesOf(data)))));
  return { type, dims: [sum(parts.map((part) => part.dims[0])), ...dims.slice(1)], data };
}
