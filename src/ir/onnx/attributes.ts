import onnxProto, { type onnx } from 'onnx-proto';
import type { Attribute, AttributeValue } from '../graph/node.js';
import { copyMessage } from './codec.js';
import type { ExternalData } from './external-data.js';
import { readTensor, writeInlineTensor } from './tensors.js';

const { AttributeType } = onnxProto.onnx.AttributeProto;

function decodeValue(proto: onnx.IAttributeProto, external: ExternalData, owner: string): AttributeValue {
  switch (proto.type) {
    case AttributeType.INT:
      return { int: Number(proto.i) };
    case AttributeType.FLOAT:
      return { float: proto.f ?? 0 };
    case AttributeType.INTS:
      return { ints: (proto.ints ?? []).map(Number) };
    case AttributeType.FLOATS:
      return { floats: proto.floats ?? [] };
    case AttributeType.STRING:
      return { text: Buffer.from(proto.s ?? []).toString() };
    default:
      return proto.t ? { tensor: readTensor(proto.t, external, owner) } : { opaque: true };
  }
}

export function readAttribute(proto: onnx.IAttributeProto, external: ExternalData, owner: string): Attribute {
  return { ...decodeValue(proto, external, owner), origin: proto };
}

export function writeAttribute(name: string, attribute: Attribute): onnx.IAttributeProto {
  if ('tensor' in attribute) {
    const changes = { name, type: AttributeType.TENSOR, t: writeInlineTensor(attribute.tensor) };
    return copyMessage<onnx.IAttributeProto>(attribute.origin, changes);
  }
  if (attribute.origin) return attribute.origin;
  if ('int' in attribute) return { name, type: AttributeType.INT, i: attribute.int };
  if ('float' in attribute) return { name, type: AttributeType.FLOAT, f: attribute.float };
  if ('ints' in attribute) return { name, type: AttributeType.INTS, ints: attribute.ints };
  if ('floats' in attribute) return { name, type: AttributeType.FLOATS, floats: attribute.floats };
  if ('text' in attribute) return { name, type: AttributeType.STRING, s: Buffer.from(attribute.text) };
  throw new Error(`Attribute "${name}" has no value`);
}
