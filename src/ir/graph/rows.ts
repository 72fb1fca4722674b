import { sum } from '../../common/math.js';
import { bytesOf, elementsFromBytes, type TensorData } from './tensor.js';

/** End to end, along the first axis. */
export function concatRows(parts: readonly TensorData[]): TensorData {
  const [{ type, dims }] = parts;
  const data = elementsFromBytes(type, new Uint8Array(Buffer.concat(parts.map(({ data }) => bytesOf(data)))));
  return { type, dims: [sum(parts.map((part) => part.dims[0])), ...dims.slice(1)], data };
}
