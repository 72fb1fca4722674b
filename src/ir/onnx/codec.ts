import type { onnx } from 'onnx-proto';
import protobuf from 'protobufjs/light.js';

export interface TensorProto extends onnx.ITensorProto {
  /** `float_data`, left as bytes: as a JavaScript array a large layer would not fit the heap. */
  packedFloats?: Uint8Array[];
  $unknowns?: Uint8Array[];
}

/** Only the fields that we read, as `name: 'id type'`, with `*` for repeated. The rest pass through as unknown. */
const MESSAGES: Record<string, Record<string, string>> = {
  Model: {
    irVersion: '1 int64',
    graph: '7 Graph',
    opsetImport: '8 Opset *',
    metadataProps: '14 Entry *',
    functions: '25 Function *',
  },
  Opset: { domain: '1 string', version: '2 int64' },
  Entry: { key: '1 string', value: '2 string' },
  Function: {
    name: '1 string',
    input: '4 string *',
    output: '5 string *',
    node: '7 Node *',
    opsetImport: '9 Opset *',
    domain: '10 string',
    attributeProto: '11 Attribute *',
    overload: '13 string',
  },
  Graph: {
    node: '1 Node *',
    name: '2 string',
    initializer: '5 Tensor *',
    input: '11 ValueInfo *',
    output: '12 ValueInfo *',
    valueInfo: '13 ValueInfo *',
    sparseInitializer: '15 SparseTensor *',
  },
  Node: {
    input: '1 string *',
    output: '2 string *',
    name: '3 string',
    opType: '4 string',
    attribute: '5 Attribute *',
    domain: '7 string',
    overload: '8 string',
  },
  Attribute: {
    name: '1 string',
    f: '2 float',
    i: '3 int64',
    s: '4 bytes',
    t: '5 Tensor',
    g: '6 Graph',
    floats: '7 float *',
    ints: '8 int64 *',
    graphs: '11 Graph *',
    type: '20 int32',
    refAttrName: '21 string',
  },
  Tensor: {
    dims: '1 int64 *',
    dataType: '2 int32',
    packedFloats: '4 bytes *',
    int32Data: '5 int32 *',
    int64Data: '7 int64 *',
    name: '8 string',
    rawData: '9 bytes',
    doubleData: '10 double *',
    uint64Data: '11 uint64 *',
    externalData: '13 Entry *',
    dataLocation: '14 int32',
  },
  SparseTensor: { values: '1 Tensor' },
  ValueInfo: { name: '1 string', type: '2 Type' },
  Type: { tensorType: '1 TensorType' },
  TensorType: { elemType: '1 int32', shape: '2 Shape' },
  Shape: { dim: '1 Dimension *' },
  Dimension: { dimValue: '1 int64', dimParam: '2 string' },
};

function describe(fields: Record<string, string>): protobuf.IType {
  const entries = Object.entries(fields).map(([name, spec]): [string, protobuf.IField] => {
    const [id, type, repeated] = spec.split(' ');
    const rule = repeated ? { rule: 'repeated', options: { packed: name.endsWith('Data') && type !== 'Entry' } } : {};
    return [name, { id: Number(id), type, ...rule }];
  });
  // proto2 keeps a field that is set to its default, such as an attribute's `i = 0`.
  return { edition: 'proto2', fields: Object.fromEntries(entries) };
}

const nested = Object.fromEntries(Object.entries(MESSAGES).map(([name, fields]) => [name, describe(fields)]));
const Model = protobuf.Root.fromJSON({ nested }).lookupType('Model');

export function decodeModel(bytes: Uint8Array): onnx.IModelProto {
  const reader = protobuf.Reader.create(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
  reader.discardUnknown = false;
  return Model.decode(reader) as onnx.IModelProto;
}

export function encodeModel(model: onnx.IModelProto): Uint8Array {
  return Model.encode(model).finish();
}

/** A shallow copy with changes. A spread would lose the unknown fields, which are not enumerable. */
export function copyMessage<T extends object>(message: T | undefined, changes: T): T {
  const unknowns = message && '$unknowns' in message ? { $unknowns: message.$unknowns } : {};
  return { ...message, ...unknowns, ...changes };
}

export function isStandardDomain(domain: string | null | undefined): boolean {
  return !domain || domain === 'ai.onnx';
}

export function readOpset(owner: Pick<onnx.IModelProto, 'opsetImport'>): number {
  return Number(owner.opsetImport?.find(({ domain }) => isStandardDomain(domain))?.version ?? 0);
}
