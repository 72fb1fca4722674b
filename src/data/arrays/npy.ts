import type { TensorElements } from '../../common/tensor-elements.js';
import { ARRAY_TYPES, type ElementType, elementsFromBytes, product } from '../../ir/graph/tensor.js';

export interface NpyArray {
  type: ElementType;
  dims: number[];
  /** `count` elements in row-major order, from the one at `start`. */
  read(start: number, count: number): TensorElements;
}

/** NumPy names a type by its kind's first letter and its bytes, as f4 for float32. */
const codeOf = (type: ElementType): string => `${type[0]}${ARRAY_TYPES[type].BYTES_PER_ELEMENT}`;
const TYPES = new Map((Object.keys(ARRAY_TYPES) as ElementType[]).map((type) => [codeOf(type), type]));

const MAX_HEADER_BYTES = 2 ** 16;

/** Picks row-major elements out of a whole column-major array. */
function gatherColumnMajor(all: Uint8Array, dims: number[], width: number, start: number, count: number): Uint8Array {
  const strides = dims.map((_, axis) => product(dims.slice(0, axis)));
  const bytes = new Uint8Array(count * width);
  for (let i = 0; i < count; i++) {
    let at = 0;
    for (let axis = dims.length - 1, rest = start + i; axis >= 0; axis--) {
      at += (rest % dims[axis]) * strides[axis];
      rest = Math.floor(rest / dims[axis]);
    }
    for (let b = 0; b < width; b++) bytes[i * width + b] = all[at * width + b];
  }
  return bytes;
}

/** Reads only the header: a stack of samples may be larger than memory. */
export function openNpy(size: number, readAt: (offset: number, length: number) => Uint8Array): NpyArray {
  const start = Buffer.from(readAt(0, 12));
  if (start.length < 12 || start.toString('latin1', 0, 6) !== '\x93NUMPY') throw new Error('it is not a NumPy array');
  const offset = start[6] === 1 ? 10 + start.readUInt16LE(8) : 12 + start.readUInt32LE(8);
  const header = Buffer.from(readAt(0, Math.min(offset, MAX_HEADER_BYTES))).toString('latin1');
  const descr = /'descr':\s*'([<>|=])(\w+)'/.exec(header);
  const shape = /'shape':\s*\(([\d\s,L]*)\)/.exec(header);
  if (!shape) throw new Error('its header is damaged');
  const type = TYPES.get(descr?.[2] ?? '');
  if (!type) throw new Error(`it holds ${descr?.[2] === 'O' ? 'Python objects' : 'strings or records'}, not numbers`);
  const dims = (shape[1].match(/\d+/g) ?? []).map(Number);
  const width = ARRAY_TYPES[type].BYTES_PER_ELEMENT;
  if (!(offset + product(dims) * width <= size)) throw new Error(`it is too short for its shape [${dims.join(', ')}]`);
  const columnMajor = /'fortran_order':\s*True/.test(header);
  const bigEndian = descr?.[1] === '>';
  return {
    type,
    dims,
    read(first, count) {
      const bytes = columnMajor
        ? gatherColumnMajor(readAt(offset, size - offset), dims, width, first, count)
        : new Uint8Array(readAt(offset + first * width, count * width));
      if (bigEndian) for (let at = 0; at < bytes.length; at += width) bytes.subarray(at, at + width).reverse();
      return elementsFromBytes(type, bytes);
    },
  };
}
