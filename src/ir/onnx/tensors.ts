import onnxProto from 'onnx-proto';
import { bytesOf, type ElementType, elementsFromNumbers, product, Tensor } from '../graph/tensor.js';
import { copyMessage, type TensorProto } from './codec.js';
import type { ExternalData } from './external-data.js';

const { DataType, DataLocation } = onnxProto.onnx.TensorProto;

export const DATA_TYPES: Record<ElementType, number> = {
  float32: DataType.FLOAT,
  float64: DataType.DOUBLE,
  float16: DataType.FLOAT16,
  int8: DataType.INT8,
  uint8: DataType.UINT8,
  int16: DataType.INT16,
  uint16: DataType.UINT16,
  int32: DataType.INT32,
  uint32: DataType.UINT32,
  int64: DataType.INT64,
  uint64: DataType.UINT64,
  bool: DataType.BOOL,
};

const ELEMENT_TYPES = new Map(Object.entries(DATA_TYPES).map(([name, code]) => [code, name as ElementType]));

export function toElementType(code: number | null | undefined): ElementType | undefined {
  return ELEMENT_TYPES.get(code ?? 0);
}

export function isExternal(proto: TensorProto): boolean {
  return proto.dataLocation === DataLocation.EXTERNAL;
}

/** The wire tag of `float_data` written one value at a time, which the codec keeps as unknown fields. */
const UNPACKED_FLOAT = 0x25;

function inlineBytes(proto: TensorProto, type: ElementType | undefined): Uint8Array {
  if (proto.rawData?.length || !type) return proto.rawData?.length ? proto.rawData : new Uint8Array();
  if (type === 'float32') {
    const singles = (proto.$unknowns ?? []).filter(([tag]) => tag === UNPACKED_FLOAT).map((field) => field.subarray(1));
    const parts = [...(proto.packedFloats ?? []), ...singles];
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }
  const longs = type === 'int64' ? proto.int64Data : type === 'uint64' || type === 'uint32' ? proto.uint64Data : null;
  const values =
    longs?.map((long) => BigInt(String(long))) ?? (type === 'float64' ? proto.doubleData : proto.int32Data);
  return bytesOf(elementsFromNumbers(type, values ?? []));
}

export function readTensor(proto: TensorProto, external: ExternalData, name = proto.name ?? ''): Tensor {
  const type = toElementType(proto.dataType);
  const dims = (proto.dims ?? []).map(Number);
  const needed = type && new Tensor(type, dims, () => new Uint8Array()).byteLength;
  if (dims.some((dim) => dim < 0) || !Number.isSafeInteger(product(dims))) {
    throw new Error(`tensor "${name}" has the impossible shape [${dims.join(', ')}]`);
  }
  const inline = inlineBytes(proto, type);
  const stored = isExternal(proto)
    ? external.locate(proto, name, needed)
    : { length: inline.length, read: () => inline };
  if (needed !== undefined && stored.length !== needed) {
    throw new Error(
      `tensor "${name}" is declared ${type}[${dims.join(', ')}], ${needed} bytes, but has ${stored.length}`,
    );
  }
  return new Tensor(type, dims, stored.read, proto);
}

/** Later than the schema that onnx-proto carries. */
const INT4 = 22;

function packedTensor(rawData: Uint8Array, dims: readonly number[]): Tensor {
  return new Tensor(undefined, dims, () => rawData, { dims: [...dims], dataType: INT4, rawData });
}

/** Two codes to a byte, the first in its low half. */
export function packInt4Tensor(codes: Int8Array, dims: readonly number[]): Tensor {
  const rawData = new Uint8Array(Math.ceil(codes.length / 2));
  for (let at = 0; at < codes.length; at++) rawData[at >> 1] |= (codes[at] & 15) << (4 * (at & 1));
  return packedTensor(rawData, dims);
}

/** Some rows of a matrix. With four bits they must start at a whole byte. */
export function sliceRows(tensor: Tensor, from: number, to: number): Tensor {
  const width = tensor.dims[1];
  const dims = [to - from, width];
  const rowBytes = tensor.type ? tensor.byteLength / tensor.dims[0] : width / 2;
  const bytes = tensor.bytes().subarray(from * rowBytes, Math.ceil(to * rowBytes));
  return tensor.type ? new Tensor(tensor.type, dims, () => bytes) : packedTensor(bytes, dims);
}

export function isInt4Tensor({ origin }: Tensor): boolean {
  return origin !== undefined && 'dataType' in origin && origin.dataType === INT4;
}

const NO_DATA = { packedFloats: [], int32Data: [], int64Data: [], doubleData: [], uint64Data: [], rawData: null };

function header(tensor: Tensor, name: string | undefined): TensorProto {
  const fresh = { dims: [...tensor.dims], dataType: tensor.type && DATA_TYPES[tensor.type] };
  return copyMessage<TensorProto>(tensor.origin ?? fresh, name === undefined ? {} : { name });
}

export function writeInlineTensor(tensor: Tensor, name?: string): TensorProto {
  const proto = header(tensor, name);
  if (tensor.origin && !isExternal(proto)) return proto;
  return copyMessage(proto, { rawData: tensor.bytes(), externalData: [], dataLocation: null });
}

export function writeExternalTensor(tensor: Tensor, name: string, location: string, offset: number): TensorProto {
  const externalData = Object.entries({ location, offset, length: tensor.byteLength }).map(([key, value]) => ({
    key,
    value: String(value),
  }));
  const proto = header(tensor, name);
  const $unknowns = proto.$unknowns?.filter(([tag]) => tag !== UNPACKED_FLOAT);
  return { ...proto, ...NO_DATA, $unknowns, externalData, dataLocation: DataLocation.EXTERNAL };
}
