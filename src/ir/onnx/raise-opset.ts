/**
 * Raises a model to a later opset without changing what it computes. Quantization needs operators that older opsets
 * lack.
 */

import type { onnx } from 'onnx-proto';
import { KenosisError } from '../../common/errors.js';
import { copyMessage, isStandardDomain, readOpset } from './codec.js';
import { NodeEditor, type OperatorUpgrade, UPGRADES_TO_OPSET_13, UPGRADES_TO_OPSET_21 } from './opset-upgrades.js';
import { createNameGenerator } from './subgraphs.js';

/**
 * An opset that a model can be raised to. A model must be raised to each in ascending order, since each covers only the
 * changes since the previous one.
 */
export interface TargetOpset {
  opset: number;
  /** The ONNX file format version that was released with this opset. */
  irVersion: number;
  /** The rule for each operator that changed since the previous `TargetOpset`. */
  upgrades: ReadonlyMap<string, OperatorUpgrade>;
}

/** The first opset in which DequantizeLinear supports per-channel scales. */
export const PER_CHANNEL_OPSET: TargetOpset = { opset: 13, irVersion: 7, upgrades: UPGRADES_TO_OPSET_13 };
/** The first opset in which DequantizeLinear supports group-wise (blocked) scales, int4 and 16-bit integers. */
export const GROUP_WISE_OPSET: TargetOpset = { opset: 21, irVersion: 10, upgrades: UPGRADES_TO_OPSET_21 };
const OLDEST_SUPPORTED_OPSET = 7;

/**
 * Returns a copy of a model whose opset and IR version are at least the target's. The upgrade works on the protobuf
 * messages and not on the graph IR, since nodes in subgraphs must be upgraded too.
 *
 * @param name The model's name in error messages.
 * @throws If the model's opset is too old, or one of its nodes has no equivalent in the later opset.
 */
export function raiseOpset(model: onnx.IModelProto, name: string, target: TargetOpset): onnx.IModelProto {
  const createError = (problem: string): KenosisError =>
    new KenosisError('unsupported-model', `${name} ${problem}. Export it again with opset ${target.opset} or later.`);
  const opset = readOpset(model);
  if (opset < OLDEST_SUPPORTED_OPSET)
    throw createError(`has opset ${opset}, and the oldest supported is ${OLDEST_SUPPORTED_OPSET}`);

  const createName = createNameGenerator(model.graph ?? {});

  const raiseNodes = (nodes: onnx.INodeProto[] | null | undefined): onnx.INodeProto[] =>
    (nodes ?? []).flatMap((original) => {
      const attributes = original.attribute?.map((attribute) =>
        attribute.g ? copyMessage(attribute, { g: raiseGraph(attribute.g) }) : attribute,
      );
      const node = copyMessage(original, { attribute: attributes });
      const upgrade = isStandardDomain(node.domain) ? target.upgrades.get(node.opType ?? '') : undefined;
      if (!upgrade || opset >= upgrade.changedInOpset) return node;
      // An operator with no `apply` rule has no equivalent in the later opset.
      if (!upgrade.apply) {
        throw createError(
          `has a ${node.opType} ("${node.name || node.output?.[0]}") that cannot be raised from opset ${opset}`,
        );
      }
      const editor = new NodeEditor(node, () => createName('opset'));
      upgrade.apply(editor, opset);
      return editor.nodes();
    });
  const raiseGraph = (graph: onnx.IGraphProto): onnx.IGraphProto =>
    copyMessage(graph, { node: raiseNodes(graph.node) });
  const raiseImports = (imports: onnx.IOperatorSetIdProto[] | null | undefined): onnx.IOperatorSetIdProto[] =>
    (imports ?? []).map((entry) =>
      isStandardDomain(entry.domain) && opset < target.opset ? copyMessage(entry, { version: target.opset }) : entry,
    );

  return copyMessage(model, {
    irVersion: Math.max(Number(model.irVersion), target.irVersion),
    opsetImport: raiseImports(model.opsetImport),
    graph: raiseGraph(model.graph ?? {}),
  });
}
