import type { onnx } from 'onnx-proto';
import { KenosisError } from '../../common/errors.js';
import { amend, isStandardDomain, opsetOf } from './codec.js';
import { LATER_UPGRADES, NodeEditor, UPGRADES, type Upgrade } from './opset-upgrades.js';
import { namerFor } from './subgraphs.js';

/** An opset, the version of the format that came with it, and what changed since the stage before. */
export interface OpsetStage {
  opset: number;
  irVersion: number;
  upgrades: ReadonlyMap<string, Upgrade>;
}

/** The first with a scale for each channel in DequantizeLinear. */
export const WITH_CHANNELS: OpsetStage = { opset: 13, irVersion: 7, upgrades: UPGRADES };
/** The first with a scale for each block. */
export const WITH_BLOCKS: OpsetStage = { opset: 21, irVersion: 10, upgrades: LATER_UPGRADES };
const OLDEST_OPSET = 7;

/** Works on the messages and not on our graph, since it must reach into subgraphs. */
export function raiseOpset(model: onnx.IModelProto, name: string, to: OpsetStage): onnx.IModelProto {
  const refusal = (problem: string): KenosisError =>
    new KenosisError('unsupported-model', `${name} ${problem}. Export it again with opset ${to.opset} or later.`);
  const opset = opsetOf(model);
  if (opset < OLDEST_OPSET) throw refusal(`has opset ${opset}, and the oldest supported is ${OLDEST_OPSET}`);

  const freshName = namerFor(model.graph ?? {});

  const raiseNodes = (nodes: onnx.INodeProto[] | null | undefined): onnx.INodeProto[] =>
    (nodes ?? []).flatMap((original) => {
      const attribute = original.attribute?.map((a) => (a.g ? amend(a, { g: raiseGraph(a.g) }) : a));
      const node = amend(original, { attribute });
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
  const raiseGraph = (graph: onnx.IGraphProto): onnx.IGraphProto => amend(graph, { node: raiseNodes(graph.node) });
  const raiseImports = (imports: onnx.IOperatorSetIdProto[] | null | undefined): onnx.IOperatorSetIdProto[] =>
    (imports ?? []).map((entry) =>
      isStandardDomain(entry.domain) && opset < to.opset ? amend(entry, { version: to.opset }) : entry,
    );

  return amend(model, {
    irVersion: Math.max(Number(model.irVersion), to.irVersion),
    opsetImport: raiseImports(model.opsetImport),
    graph: raiseGraph(model.graph ?? {}),
  });
}
