/**
 * Decodes and encodes ONNX protobuf messages. The schema here declares only the fields that Kenosis reads. protobufjs
 * keeps all others as unknown fields and writes them back, so a model from a newer ONNX version loses nothing.
 */

import type { onnx } from 'onnx-proto';
import protobuf from 'protobufjs/light.js';

/** A tensor message as this codec decodes it. */
export interface TensorProto extends onnx.ITensorProto {
  /** The `float_data` field, left as bytes. A large weight would not fit the heap as a JavaScript array. */
  packedFloats?: Uint8Array[];
  /** The encoded fields that the schema does not declare, as protobufjs keeps them. */
  $unknowns?: Uint8Array[];
}

// The next three functions declare a field by its number in onnx.proto and its type.
const optional = (id: number, type: string): protobuf.IField => ({ id, type });
const repeated = (id: number, type: string): protobuf.IField => ({
  id,
  type,
  rule: 'repeated',
  options: { packed: false },
});
const packed = (id: number, type: string): protobuf.IField => ({
  id,
  type,
  rule: 'repeated',
  options: { packed: true },
});

/** The subset of onnx.proto that Kenosis reads, by message and field name. */
const MESSAGES: Record<string, Record<string, protobuf.IField>> = {
  Model: {
    irVersion: optional(1, 'int64'),
    graph: optional(7, 'Graph'),
    opsetImport: repeated(8, 'Opset'),
    metadataProps: repeated(14, 'Entry'),
    functions: repeated(25, 'Function'),
  },
  // OperatorSetIdProto
  Opset: { domain: optional(1, 'string'), version: optional(2, 'int64') },
  // StringStringEntryProto
  Entry: { key: optional(1, 'string'), value: optional(2, 'string') },
  Function: {
    name: optional(1, 'string'),
    input: repeated(4, 'string'),
    output: repeated(5, 'string'),
    node: repeated(7, 'Node'),
    opsetImport: repeated(9, 'Opset'),
    domain: optional(10, 'string'),
    attributeProto: repeated(11, 'Attribute'),
    overload: optional(13, 'string'),
  },
  Graph: {
    node: repeated(1, 'Node'),
    name: optional(2, 'string'),
    initializer: repeated(5, 'Tensor'),
    input: repeated(11, 'ValueInfo'),
    output: repeated(12, 'ValueInfo'),
    valueInfo: repeated(13, 'ValueInfo'),
    sparseInitializer: repeated(15, 'SparseTensor'),
  },
  Node: {
    input: repeated(1, 'string'),
    output: repeated(2, 'string'),
    name: optional(3, 'string'),
    opType: optional(4, 'string'),
    attribute: repeated(5, 'Attribute'),
    domain: optional(7, 'string'),
    overload: optional(8, 'string'),
    metadataProps: repeated(9, 'Entry'),
  },
  Attribute: {
    name: optional(1, 'string'),
    f: optional(2, 'float'),
    i: optional(3, 'int64'),
    s: optional(4, 'bytes'),
    t: optional(5, 'Tensor'),
    g: optional(6, 'Graph'),
    floats: repeated(7, 'float'),
    ints: repeated(8, 'int64'),
    graphs: repeated(11, 'Graph'),
    type: optional(20, 'int32'),
    refAttrName: optional(21, 'string'),
  },
  Tensor: {
    dims: repeated(1, 'int64'),
    dataType: optional(2, 'int32'),
    packedFloats: repeated(4, 'bytes'),
    int32Data: packed(5, 'int32'),
    int64Data: packed(7, 'int64'),
    name: optional(8, 'string'),
    rawData: optional(9, 'bytes'),
    doubleData: packed(10, 'double'),
    uint64Data: packed(11, 'uint64'),
    externalData: repeated(13, 'Entry'),
    dataLocation: optional(14, 'int32'),
  },
  SparseTensor: { values: optional(1, 'Tensor') },
  ValueInfo: { name: optional(1, 'string'), type: optional(2, 'Type') },
  Type: { tensorType: optional(1, 'TensorType') },
  TensorType: { elemType: optional(1, 'int32'), shape: optional(2, 'Shape') },
  Shape: { dim: repeated(1, 'Dimension') },
  Dimension: { dimValue: optional(1, 'int64'), dimParam: optional(2, 'string') },
};

// proto2 keeps a field that is set to its default value, such as an attribute's `i = 0`.
const messageTypes = Object.fromEntries(
  Object.entries(MESSAGES).map(([name, fields]) => [name, { edition: 'proto2', fields }]),
);
const modelType = protobuf.Root.fromJSON({ nested: messageTypes }).lookupType('Model');

/** Decodes the bytes of an .onnx file, keeping its unknown fields. */
export function decodeModel(bytes: Uint8Array): onnx.IModelProto {
  const reader = protobuf.Reader.create(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
  reader.discardUnknown = false;
  return modelType.decode(reader) as onnx.IModelProto;
}

/** Encodes a model message as the bytes of an .onnx file. */
export function encodeModel(model: onnx.IModelProto): Uint8Array {
  return modelType.encode(model).finish();
}

/**
 * Returns a shallow copy of a message with some fields changed. A plain spread would lose the unknown fields, which are
 * not enumerable.
 */
export function copyMessage<T extends object>(message: T | undefined, changes: T): T {
  const unknowns = message && '$unknowns' in message ? { $unknowns: message.$unknowns } : {};
  return { ...message, ...unknowns, ...changes };
}

/** Whether a domain is that of the standard ONNX operators. */
export function isStandardDomain(domain: string | null | undefined): boolean {
  return !domain || domain === 'ai.onnx';
}

/** Returns the version of the standard opset that a model imports, or 0 if it imports none. */
export function readOpset(model: Pick<onnx.IModelProto, 'opsetImport'>): number {
  return Number(model.opsetImport?.find(({ domain }) => isStandardDomain(domain))?.version ?? 0);
}
