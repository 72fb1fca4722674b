import type { onnx } from 'onnx-proto';
import { KenosisError } from '../../common/errors.js';
import { copyMessage, isStandardDomain, readOpset } from './codec.js';
import { NodeEditor, type OperatorUpgrade, UPGRADES_TO_OPSET_13, UPGRADES_TO_OPSET_21 } from './opset-upgrades.js';
import { createNameGenerator } from './subgraphs.js';

/** An opset, the version of the format that came with it, and what changed since the stage before. */
export interface OpsetStage {
  opset: number;
  irVersion: number;
  upgrades: ReadonlyMap<string, OperatorUpgrade>;
}

/** The first with a scale for each channel in DequantizeLinear. */
export const PER_CHANNEL_OPSET: OpsetStage = { opset: 13, irVersion: 7, upgrades: UPGRADES_TO_OPSET_13 };
/** The first with a scale for each block. */
export const GROUP_WISE_OPSET: OpsetStage = { opset: 21, irVersion: 10, upgrades: UPGRADES_TO_OPSET_21 };
const OLDEST_OPSET = 7;

/** Works on the messages and not on our graph, since it must reach into subgraphs. */
export function raiseOpset(model: onnx.IModelProto, name: string, to: OpsetStage): onnx.IModelProto {
  const refusal = (problem: string): KenosisError =>
    new KenosisError('unsupported-model', `${name} ${problem}. Export it again with opset ${to.opset} or later.`);
  const opset = readOpset(model);
  if (opset < OLDEST_OPSET) throw refusal(`has opset ${opset}, and the oldest supported is ${OLDEST_OPSET}`);

  const freshName = createNameGenerator(model.graph ?? {});

  const raiseNodes = (nodes: onnx.INodeProto[] | null | undefined): onnx.INodeProto[] =>
    (nodes ?? []).flatMap((original) => {
      const attribute = original.attribute?.map((a) => (a.g ? copyMessage(a, { g: raiseGraph(a.g) }) : a));
      const node = copyMessage(original, { attribute });
      const upgrade = isStandardDomain(node.domain) ? to.upgrades.get(node.opType ?? '') : undefined;
      if (!upgrade || opset >= upgrade.changedAt) return node;
      if (!upgrade.apply) {
        throw refusal(
          `has a ${node.opType} ("${node.name || node.output?.[0]}") that cannot be raised from opset ${opset}`,
        );
      }
      const editor = new NodeEditor(node, () => freshName('opset'));
      upgrade.apply(editor, opset);
      return editor.nodes();
    });
  const raiseGraph = (graph: onnx.IGraphProto): onnx.IGraphProto =>
    copyMessage(graph, { node: raiseNodes(graph.node) });
  const raiseImports = (imports: onnx.IOperatorSetIdProto[] | null | undefined): onnx.IOperatorSetIdProto[] =>
    (imports ?? []).map((entry) =>
      isStandardDomain(entry.domain) && opset < to.opset ? copyMessage(entry, { version: to.opset }) : entry,
    );

  return copyMessage(model, {
    irVersion: Math.max(Number(model.irVersion), to.irVersion),
    opsetImport: raiseImports(model.opsetImport),
    graph: raiseGraph(model.graph ?? {}),
  });
}
