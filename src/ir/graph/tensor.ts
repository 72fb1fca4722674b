/**
 * Tensor data: element types, conversions between them (including fp16), and the lazily loaded constants of a graph.
 */

import type { TensorElements } from '../../common/tensor-elements.js';

/** The typed array that holds each element type. A float16 is held as its 16 raw bits. */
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

/** The ONNX element types that can be computed with. */
export type ElementType = keyof typeof ARRAY_TYPES;

/** A tensor in memory, as it goes into or comes out of a model. */
export interface TensorData {
  type: ElementType;
  dims: readonly number[];
  data: TensorElements;
}

/** Multiplies numbers, such as the dimensions of a shape. */
export function product(dims: readonly number[]): number {
  return dims.reduce((size, dim) => size * dim, 1);
}

/** Returns a view of a typed array's bytes. */
export function bytesOf(data: TensorElements): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** Interprets bytes as elements of a type. The result is a view if the bytes are aligned, and otherwise a copy. */
export function elementsFromBytes(type: ElementType, bytes: Uint8Array): TensorElements {
  const ArrayType = ARRAY_TYPES[type];
  const aligned = bytes.byteOffset % ArrayType.BYTES_PER_ELEMENT ? new Uint8Array(bytes) : bytes;
  return new ArrayType(aligned.buffer as ArrayBuffer, aligned.byteOffset, aligned.length / ArrayType.BYTES_PER_ELEMENT);
}

/** Copies numbers into a typed array. For float16 the numbers are taken as raw bits: see `castValues`. */
export function elementsFromNumbers(type: ElementType, values: ArrayLike<number | bigint>): TensorElements {
  const elements = new ARRAY_TYPES[type](values.length);
  const needsBigInt = type === 'int64' || type === 'uint64';
  for (let i = 0; i < values.length; i++) elements[i] = needsBigInt ? BigInt(values[i]) : Number(values[i]);
  return elements;
}

/** Bit patterns of IEEE 754 binary16, which has 1 sign bit, 5 exponent bits and 10 fraction bits. */
const FP16_SIGN_BIT = 0x8000;
const FP16_INFINITY = 0x7c00;
const FP16_NAN = 0x7e00;

/** The float32 bit pattern of 2¹⁶. Magnitudes from here up overflow fp16. */
const FP32_BITS_OF_FP16_OVERFLOW = 0x47800000;
/** The float32 bit pattern of 2⁻¹⁴, the smallest normal fp16. */
const FP32_BITS_OF_MIN_NORMAL_FP16 = 0x38800000;
/** The float32 bit pattern of 0.5. */
const FP32_BITS_OF_ONE_HALF = 0x3f000000;
/** The difference between the two formats' exponent biases, at the position of float32's exponent. */
const EXPONENT_BIAS_DIFFERENCE = (127 - 15) << 23;
/** The number of fraction bits that float32 has beyond those of fp16. */
const DROPPED_FRACTION_BITS = 13;

/** Converts the raw bits of an fp16 to a number. */
function decodeFp16(bits: number): number {
  const sign = bits >> 15 ? -1 : 1;
  const exponent = (bits >> 10) & 31;
  const fraction = (bits & 1023) / 1024;
  if (exponent === 31) return fraction ? Number.NaN : sign * Infinity;
  const isSubnormal = exponent === 0;
  return isSubnormal ? sign * fraction * 2 ** -14 : sign * (1 + fraction) * 2 ** (exponent - 15);
}

/** Two views of the same four bytes, for reading the bits of a float32. */
const scratchFloat = new Float32Array(1);
const scratchBits = new Uint32Array(scratchFloat.buffer);

/**
 * Converts a number to the raw bits of the nearest fp16, with ties to even. Bit operations keep this fast enough for
 * models with many millions of weights.
 */
function encodeFp16(value: number): number {
  scratchFloat[0] = value;
  const sign = value < 0 ? FP16_SIGN_BIT : 0;
  const magnitudeBits = scratchBits[0] & 0x7fffffff;
  if (magnitudeBits >= FP32_BITS_OF_FP16_OVERFLOW) return Number.isNaN(value) ? FP16_NAN : sign | FP16_INFINITY;
  if (magnitudeBits >= FP32_BITS_OF_MIN_NORMAL_FP16) {
    // Adding just under half of fp16's last place, plus one if that place is odd, rounds ties to even.
    const roundingBias = 0xfff + ((magnitudeBits >> DROPPED_FRACTION_BITS) & 1);
    return sign | ((magnitudeBits - EXPONENT_BIAS_DIFFERENCE + roundingBias) >> DROPPED_FRACTION_BITS);
  }
  // Float32 values just above 0.5 are 2⁻²⁴ apart, as subnormal fp16 values are, so adding 0.5 does the rounding.
  scratchFloat[0] = Math.abs(scratchFloat[0]) + 0.5;
  return sign | (scratchBits[0] - FP32_BITS_OF_ONE_HALF);
}

/** Converts numbers to an element type. Unlike `elementsFromNumbers`, it rounds and encodes them for float16. */
export function castValues(type: ElementType, values: ArrayLike<number | bigint>): TensorElements {
  if (type !== 'float16') return elementsFromNumbers(type, values);
  const fp16Bits = new Uint16Array(values.length);
  for (let i = 0; i < fp16Bits.length; i++) fp16Bits[i] = encodeFp16(Number(values[i]));
  return fp16Bits;
}

/** Returns a tensor's elements as float32. Data that is already float32 is returned without a copy. */
export function asFloats({ type, data }: Pick<TensorData, 'type' | 'data'>): Float32Array {
  if (data instanceof Float32Array) return data;
  const floats = new Float32Array(data.length);
  for (let i = 0; i < data.length; i++) floats[i] = type === 'float16' ? decodeFp16(Number(data[i])) : Number(data[i]);
  return floats;
}

/**
 * An immutable constant. Its bytes are loaded or computed on each use, so a model need not fit in memory
 * once for every copy of its graph.
 */
export class Tensor {
  /**
   * Whether `bytes` recomputes the data on each call. If so, code that has written the data to a file may replace
   * `bytes` with a function that reads that file.
   */
  isComputedOnDemand = false;

  constructor(
    /** The element type. It is undefined for strings and for types outside `ARRAY_TYPES`, which are only preserved. */
    readonly type: ElementType | undefined,
    readonly dims: readonly number[],
    public bytes: () => Uint8Array,
    /** The protobuf message that the tensor was read from. Only `ir/onnx` looks inside. */
    readonly origin?: object,
  ) {}

  /** Wraps tensor data without copying it. */
  static of({ type, dims, data }: TensorData): Tensor {
    return new Tensor(type, dims, () => bytesOf(data));
  }

  /**
   * Creates a tensor from numbers, which for float16 must be raw bits. The tensor is one-dimensional unless `dims` is
   * given.
   */
  static from(type: ElementType, values: ArrayLike<number>, dims: readonly number[] = [values.length]): Tensor {
    const data = type === 'float32' && values instanceof Float32Array ? values : elementsFromNumbers(type, values);
    return Tensor.of({ type, dims, data });
  }

  /** The number of elements. */
  get size(): number {
    return product(this.dims);
  }

  get byteLength(): number {
    return this.type ? this.size * ARRAY_TYPES[this.type].BYTES_PER_ELEMENT : this.bytes().length;
  }

  /** Returns the elements as float32. The result may share memory with the tensor, so copy it before changing it. */
  floats(): Float32Array {
    if (!this.type) throw new Error('The tensor is not numeric');
    return asFloats({ type: this.type, data: elementsFromBytes(this.type, this.bytes()) });
  }

  /** Returns the elements as a plain array (raw bits for float16), or an empty one if the type is not numeric. */
  numbers(): number[] {
    return this.type ? Array.from<number | bigint, number>(elementsFromBytes(this.type, this.bytes()), Number) : [];
  }
}
