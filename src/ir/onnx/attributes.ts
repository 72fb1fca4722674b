/**
 * Converts node attributes between ONNX protobuf messages and the graph IR. An attribute keeps the message that it was
 * read from as its `origin`, which is written back unchanged unless it holds a tensor. That preserves the attributes
 * that the IR cannot represent, such as subgraphs.
 */

import onnxProto, { type onnx } from 'onnx-proto';
import type { Attribute, AttributeValue } from '../graph/node.js';
import { copyMessage } from './codec.js';
import type { ExternalData } from './external-data.js';
import { readTensor, writeInlineTensor } from './tensors.js';

const { AttributeType } = onnxProto.onnx.AttributeProto;

/**
 * Decodes an attribute's value. Subgraphs and other types that the IR does not model become `{ opaque: true }`, a
 * placeholder with no contents.
 */
function decodeValue(proto: onnx.IAttributeProto, external: ExternalData, nodeName: string): AttributeValue {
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
      return proto.t ? { tensor: readTensor(proto.t, external, nodeName) } : { opaque: true };
  }
}

/** Converts a message to an attribute. `nodeName` names the node in errors about a tensor attribute. */
export function readAttribute(proto: onnx.IAttributeProto, external: ExternalData, nodeName: string): Attribute {
  return { ...decodeValue(proto, external, nodeName), origin: proto };
}

/** Converts an attribute to a message. A tensor is always written inline, even if it was read from external data. */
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
