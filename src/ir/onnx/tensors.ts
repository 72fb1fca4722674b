/**
 * Converts tensors between ONNX protobuf messages and the graph IR. A tensor keeps the message that it was read from as
 * its `origin`. One whose element type the IR does not model, such as int4, has no `type`, and is written from that
 * message.
 */

import onnxProto from 'onnx-proto';
import { bytesOf, type ElementType, elementsFromNumbers, product, Tensor } from '../graph/tensor.js';
import { copyMessage, type TensorProto } from './codec.js';
import type { ExternalData } from './external-data.js';

const { DataType, DataLocation } = onnxProto.onnx.TensorProto;

/** The ONNX `TensorProto.DataType` number of each element type. */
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

const ELEMENT_TYPES = new Map(Object.entries(DATA_TYPES).map(([name, dataType]) => [dataType, name as ElementType]));

/** Returns the element type for an ONNX data type number, or undefined for one that the IR does not model. */
export function toElementType(dataType: number | null | undefined): ElementType | undefined {
  return ELEMENT_TYPES.get(dataType ?? 0);
}

/** Whether a tensor's data is in a separate file. */
export function isExternal(proto: TensorProto): boolean {
  return proto.dataLocation === DataLocation.EXTERNAL;
}

/**
 * The protobuf tag (field 4, 32-bit) of a `float_data` value that is written unpacked. The codec keeps each as an
 * unknown field.
 */
const UNPACKED_FLOAT_TAG = 0x25;

/** Returns the raw bytes of the data inside a message, from whichever field ONNX uses for its type. */
function readInlineBytes(proto: TensorProto, type: ElementType | undefined): Uint8Array {
  if (proto.rawData?.length) return proto.rawData;
  if (!type) return new Uint8Array();
  if (type === 'float32') {
    const unpackedValues = (proto.$unknowns ?? [])
      .filter(([tag]) => tag === UNPACKED_FLOAT_TAG)
      .map((field) => field.subarray(1));
    const chunks = [...(proto.packedFloats ?? []), ...unpackedValues];
    return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
  }
  const isInUint64Data = type === 'uint64' || type === 'uint32';
  const longs = type === 'int64' ? proto.int64Data : isInUint64Data ? proto.uint64Data : null;
  // All narrower types, including float16 and bool, are stored in `int32_data`.
  const numbers = type === 'float64' ? proto.doubleData : proto.int32Data;
  const values = longs?.map((long) => BigInt(String(long))) ?? numbers;
  return bytesOf(elementsFromNumbers(type, values ?? []));
}

/**
 * Converts a message to a tensor. External data is located now, but read only on demand.
 * @throws If the shape is invalid, or does not match the length of the data.
 */
export function readTensor(proto: TensorProto, external: ExternalData, name = proto.name ?? ''): Tensor {
  const type = toElementType(proto.dataType);
  const dims = (proto.dims ?? []).map(Number);
  const expectedBytes = type && new Tensor(type, dims, () => new Uint8Array()).byteLength;
  if (dims.some((dim) => dim < 0) || !Number.isSafeInteger(product(dims))) {
    throw new Error(`tensor "${name}" has the impossible shape [${dims.join(', ')}]`);
  }
  const inline = readInlineBytes(proto, type);
  const stored = isExternal(proto)
    ? external.locate(proto, name, expectedBytes)
    : { length: inline.length, read: () => inline };
  if (expectedBytes !== undefined && stored.length !== expectedBytes) {
    throw new Error(
      `tensor "${name}" is declared ${type}[${dims.join(', ')}], ${expectedBytes} bytes, but has ${stored.length}`,
    );
  }
  return new Tensor(type, dims, stored.read, proto);
}

/** The ONNX data type number of int4, which is newer than onnx-proto's enum. */
const INT4_DATA_TYPE = 22;

function createInt4Tensor(rawData: Uint8Array, dims: readonly number[]): Tensor {
  return new Tensor(undefined, dims, () => rawData, { dims: [...dims], dataType: INT4_DATA_TYPE, rawData });
}

/** Packs values in -8..7 into an int4 tensor, two per byte, with the first in the low nibble. */
export function packInt4Tensor(values: Int8Array, dims: readonly number[]): Tensor {
  const rawData = new Uint8Array(Math.ceil(values.length / 2));
  for (let index = 0; index < values.length; index++) {
    const shift = index % 2 ? 4 : 0;
    rawData[index >> 1] |= (values[index] & 0x0f) << shift;
  }
  return createInt4Tensor(rawData, dims);
}

/**
 * Returns the rows of a matrix from `from` up to but excluding `to`. A tensor with no `type` is taken as int4, and must
 * be cut at a whole byte.
 */
export function sliceRows(tensor: Tensor, from: number, to: number): Tensor {
  const columnCount = tensor.dims[1];
  const dims = [to - from, columnCount];
  const rowBytes = tensor.type ? tensor.byteLength / tensor.dims[0] : columnCount / 2;
  const bytes = tensor.bytes().subarray(from * rowBytes, Math.ceil(to * rowBytes));
  return tensor.type ? new Tensor(tensor.type, dims, () => bytes) : createInt4Tensor(bytes, dims);
}

/** Whether a tensor holds packed int4 values. */
export function isInt4Tensor({ origin }: Tensor): boolean {
  return origin !== undefined && 'dataType' in origin && origin.dataType === INT4_DATA_TYPE;
}

/** The changes that clear every inline data field of a message. */
const NO_INLINE_DATA = {
  packedFloats: [],
  int32Data: [],
  int64Data: [],
  doubleData: [],
  uint64Data: [],
  rawData: null,
};

/**
 * Returns a copy of the tensor's original message, or for a new tensor a message with its shape and type but no data.
 */
function createMessage(tensor: Tensor, name: string | undefined): TensorProto {
  const shapeAndType = { dims: [...tensor.dims], dataType: tensor.type && DATA_TYPES[tensor.type] };
  return copyMessage<TensorProto>(tensor.origin ?? shapeAndType, name === undefined ? {} : { name });
}

/** Converts a tensor to a message that contains its data. Data that was read inline keeps its original encoding. */
export function writeInlineTensor(tensor: Tensor, name?: string): TensorProto {
  const proto = createMessage(tensor, name);
  if (tensor.origin && !isExternal(proto)) return proto;
  return copyMessage(proto, { rawData: tensor.bytes(), externalData: [], dataLocation: null });
}

/**
 * Converts a tensor to a message that refers to the file `location`. The caller must write the data there, at `offset`.
 */
export function writeExternalTensor(tensor: Tensor, name: string, location: string, offset: number): TensorProto {
  const externalData = Object.entries({ location, offset, length: tensor.byteLength }).map(([key, value]) => ({
    key,
    value: String(value),
  }));
  const proto = createMessage(tensor, name);
  const $unknowns = proto.$unknowns?.filter(([tag]) => tag !== UNPACKED_FLOAT_TAG);
  return { ...proto, ...NO_INLINE_DATA, $unknowns, externalData, dataLocation: DataLocation.EXTERNAL };
}
