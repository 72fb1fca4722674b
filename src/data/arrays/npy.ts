/**
 * Reads NumPy's .npy format, as `numpy.lib.format` specifies it.
 *
 * A file consists of a magic string, a two-byte version, the length of the header, the header, and the raw elements.
 * The header is a Python dict such as `{'descr': '<f4', 'fortran_order': False, 'shape': (4, 3)}`.
 */

import type { TensorElements } from '../../common/tensor-elements.js';
import { ARRAY_TYPES, type ElementType, elementsFromBytes, product } from '../../ir/graph/tensor.js';

/** An array whose elements are read on demand. */
export interface NpyArray {
  type: ElementType;
  dims: number[];
  /** Reads `count` elements in row-major order, beginning with the one at index `start`. */
  read(start: number, count: number): TensorElements;
}

/** Reads a range of a file's bytes. */
type ByteReader = (offset: number, length: number) => Uint8Array;

/** The element type for each NumPy type code, which consists of a kind and a size in bytes. */
const ELEMENT_TYPE_BY_CODE = new Map<string, ElementType>([
  ['f2', 'float16'],
  ['f4', 'float32'],
  ['f8', 'float64'],
  ['i1', 'int8'],
  ['i2', 'int16'],
  ['i4', 'int32'],
  ['i8', 'int64'],
  ['u1', 'uint8'],
  ['u2', 'uint16'],
  ['u4', 'uint32'],
  ['u8', 'uint64'],
  ['b1', 'bool'],
]);

const MAGIC = '\x93NUMPY';
const MAJOR_VERSION_OFFSET = 6;
const HEADER_LENGTH_OFFSET = 8;
/** The bytes before the header. Version 1 stores the header's length in two bytes, and later versions in four. */
const V1_PREAMBLE_BYTES = 10;
const V2_PREAMBLE_BYTES = 12;
/** The most bytes that are searched for the header's fields, whatever length a damaged file claims. */
const MAX_HEADER_BYTES = 2 ** 16;

interface NpyHeader {
  type: ElementType;
  dims: number[];
  /** The position of the first element in the file, in bytes. */
  dataOffset: number;
  isColumnMajor: boolean;
  isBigEndian: boolean;
}

/** Parses a file's header, and throws if the file is not a numeric NumPy array. */
function readHeader(readBytes: ByteReader): NpyHeader {
  const preamble = Buffer.from(readBytes(0, V2_PREAMBLE_BYTES));
  if (preamble.length < V2_PREAMBLE_BYTES || preamble.toString('latin1', 0, MAGIC.length) !== MAGIC)
    throw new Error('it is not a NumPy array');
  const dataOffset =
    preamble[MAJOR_VERSION_OFFSET] === 1
      ? V1_PREAMBLE_BYTES + preamble.readUInt16LE(HEADER_LENGTH_OFFSET)
      : V2_PREAMBLE_BYTES + preamble.readUInt32LE(HEADER_LENGTH_OFFSET);
  const header = Buffer.from(readBytes(0, Math.min(dataOffset, MAX_HEADER_BYTES))).toString('latin1');

  // Python 2 wrote an "L" after long integers.
  const shapeMatch = /'shape':\s*\(([\d\s,L]*)\)/.exec(header);
  if (!shapeMatch) throw new Error('its header is damaged');
  const dims = (shapeMatch[1].match(/\d+/g) ?? []).map(Number);

  const [, byteOrder, typeCode = ''] = /'descr':\s*'([<>|=])(\w+)'/.exec(header) ?? [];
  const type = ELEMENT_TYPE_BY_CODE.get(typeCode);
  if (!type) throw new Error(`it holds ${typeCode === 'O' ? 'Python objects' : 'strings or records'}, not numbers`);

  const isColumnMajor = /'fortran_order':\s*True/.test(header);
  return { type, dims, dataOffset, isColumnMajor, isBigEndian: byteOrder === '>' };
}

/** Copies `count` elements, from row-major index `start` on, out of all the bytes of a column-major array. */
function gatherColumnMajor(
  source: Uint8Array,
  dims: number[],
  elementBytes: number,
  start: number,
  count: number,
): Uint8Array {
  const strides = dims.map((_, axis) => product(dims.slice(0, axis)));
  const bytes = new Uint8Array(count * elementBytes);
  for (let i = 0; i < count; i++) {
    // Split the row-major index into coordinates, last axis first, and sum them with column-major strides.
    let remainingIndex = start + i;
    let sourceIndex = 0;
    for (let axis = dims.length - 1; axis >= 0; axis--) {
      sourceIndex += (remainingIndex % dims[axis]) * strides[axis];
      remainingIndex = Math.floor(remainingIndex / dims[axis]);
    }
    for (let byte = 0; byte < elementBytes; byte++)
      bytes[i * elementBytes + byte] = source[sourceIndex * elementBytes + byte];
  }
  return bytes;
}

/** Reverses the bytes of each element in place. */
function swapByteOrder(bytes: Uint8Array, elementBytes: number): void {
  for (let offset = 0; offset < bytes.length; offset += elementBytes)
    bytes.subarray(offset, offset + elementBytes).reverse();
}

/**
 * Opens a .npy file of `fileBytes` bytes. Only the header is read now, as a stack of samples may exceed memory.
 *
 * @throws Error if the file is damaged or does not hold numbers.
 */
export function openNpy(fileBytes: number, readBytes: ByteReader): NpyArray {
  const { type, dims, dataOffset, isColumnMajor, isBigEndian } = readHeader(readBytes);
  const elementBytes = ARRAY_TYPES[type].BYTES_PER_ELEMENT;
  const holdsAllElements = dataOffset + product(dims) * elementBytes <= fileBytes;
  if (!holdsAllElements) throw new Error(`it is too short for its shape [${dims.join(', ')}]`);
  return {
    type,
    dims,
    read(start, count) {
      const bytes = isColumnMajor
        ? gatherColumnMajor(readBytes(dataOffset, fileBytes - dataOffset), dims, elementBytes, start, count)
        : new Uint8Array(readBytes(dataOffset + start * elementBytes, count * elementBytes));
      if (isBigEndian) swapByteOrder(bytes, elementBytes);
      return elementsFromBytes(type, bytes);
    },
  };
}
