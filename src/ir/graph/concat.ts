/** Concatenation of tensor data along the first axis, as when samples are joined into a batch. */

import { sum } from '../../common/math.js';
import { bytesOf, elementsFromBytes, type TensorData } from './tensor.js';

/** Concatenates tensors along axis 0. They must agree in type and in every other dimension. */
export function concatAlongFirstAxis(parts: readonly TensorData[]): TensorData {
  const [{ type, dims }] = parts;
  const data = elementsFromBytes(type, new Uint8Array(Buffer.concat(parts.map(({ data }) => bytesOf(data)))));
  return { type, dims: [sum(parts.map((part) => part.dims[0])), ...dims.slice(1)], data };
}
