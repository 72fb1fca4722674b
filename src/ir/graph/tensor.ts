import type { TensorElements } from '../../common/tensor-elements.js';

export const ARRAY_TYPES = {
  float32: Float32Array,
  float64: Float64Array,
  float16: Uint16Array,
  int8: Int8Array,
  uint8: Uint8Array,
  int16: Int16Array,
  uint16: Uint16Array,
  int32: Int32Array,
  uint32: Uint32Array,
  int64: BigInt64Array,
  uint64: BigUint64Array,
  bool: Uint8Array,
} as const;

export type ElementType = keyof typeof ARRAY_TYPES;

/** A tensor as it goes into or comes out of a model. float16 is held as its bits. */
export interface TensorData {
  type: ElementType;
  dims: readonly number[];
  data: TensorElements;
}

export function product(dims: readonly number[]): number {
  return dims.reduce((size, dim) => size * dim, 1);
}

export function bytesOf(data: TensorElements): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** A view where the bytes are aligned, and a copy where they are not. */
export function elementsFromBytes(type: ElementType, bytes: Uint8Array): TensorElements {
  const Type = ARRAY_TYPES[type];
  const aligned = bytes.byteOffset % Type.BYTES_PER_ELEMENT ? new Uint8Array(bytes) : bytes;
  return new Type(aligned.buffer as ArrayBuffer, aligned.byteOffset, aligned.length / Type.BYTES_PER_ELEMENT);
}

export function elementsFromNumbers(type: ElementType, values: ArrayLike<number | bigint>): TensorElements {
  const elements = new ARRAY_TYPES[type](values.length);
  const wide = type === 'int64' || type === 'uint64';
  for (let i = 0; i < values.length; i++) elements[i] = wide ? BigInt(values[i]) : Number(values[i]);
  return elements;
}

function halfToFloat(bits: number): number {
  const sign = bits >> 15 ? -1 : 1;
  const exponent = (bits >> 10) & 31;
  const fraction = (bits & 1023) / 1024;
  if (exponent === 31) return fraction ? Number.NaN : sign * Infinity;
  return exponent ? sign * (1 + fraction) * 2 ** (exponent - 15) : sign * fraction * 2 ** -14;
}

const FLOAT = new Float32Array(1);
const BITS = new Uint32Array(FLOAT.buffer);

/** Rounds to the nearest, with ties to even. It works on the bits, since a model has many millions of weights. */
function floatToHalf(value: number): number {
  FLOAT[0] = value;
  const sign = value < 0 ? 0x8000 : 0;
  const bits = BITS[0] & 0x7fffffff;
  if (bits >= 0x47800000) return Number.isNaN(value) ? 0x7e00 : sign | 0x7c00;
  if (bits >= 0x38800000) return sign | ((bits - 0x38000000 + 0xfff + ((bits >> 13) & 1)) >> 13);
  // A float32 near a half has the steps of the smallest float16s.
  FLOAT[0] = Math.abs(FLOAT[0]) + 0.5;
  return sign | (BITS[0] - 0x3f000000);
}

/** As `elementsFrom`, but for values and not bits where the type is float16. */
export function castValues(type: ElementType, values: ArrayLike<number | bigint>): TensorElements {
  if (type !== 'float16') return elementsFromNumbers(type, values);
  const halves = new Uint16Array(values.length);
  for (let i = 0; i < halves.length; i++) halves[i] = floatToHalf(Number(values[i]));
  return halves;
}

export function asFloats({ type, data }: Pick<TensorData, 'type' | 'data'>): Float32Array {
  if (data instanceof Float32Array) return data;
  const floats = new Float32Array(data.length);
  for (let i = 0; i < data.length; i++) floats[i] = type === 'float16' ? halfToFloat(Number(data[i])) : Number(data[i]);
  return floats;
}

/**
 * An immutable constant. Its bytes are loaded or computed on each use, so a model need not fit in memory
 * once for every copy of its graph.
 */
export class Tensor {
  /** Each use works its bytes out anew. Whoever has stored them may point `bytes` at the copy. */
  computed = false;

  constructor(
    /** Undefined for strings and the narrow types, which only pass through. */
    readonly type: ElementType | undefined,
    readonly dims: readonly number[],
    public bytes: () => Uint8Array,
    /** What it was read from. Only `onnx/` looks inside. */
    readonly origin?: object,
  ) {}

  static of({ type, dims, data }: TensorData): Tensor {
    return new Tensor(type, dims, () => bytesOf(data));
  }

  static from(type: ElementType, values: ArrayLike<number>, dims: readonly number[] = [values.length]): Tensor {
    const data = type === 'float32' && values instanceof Float32Array ? values : elementsFromNumbers(type, values);
    return Tensor.of({ type, dims, data });
  }

  get size(): number {
    return product(this.dims);
  }

  get byteLength(): number {
    return this.type ? this.size * ARRAY_TYPES[this.type].BYTES_PER_ELEMENT : this.bytes().length;
  }

  /** May share memory with the tensor: copy before changing. */
  floats(): Float32Array {
    if (!this.type) throw new Error('The tensor is not numeric');
    return asFloats({ type: this.type, data: elementsFromBytes(this.type, this.bytes()) });
  }

  numbers(): number[] {
    return this.type ? Array.from<number | bigint, number>(elementsFromBytes(this.type, this.bytes()), Number) : [];
  }
}
