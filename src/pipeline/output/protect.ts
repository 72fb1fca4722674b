import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { QuantizeOptions, ValidateOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { isSameFile, isWithin } from '../../common/paths.js';
import { fileKindFromName } from '../../data/files/file-kinds.js';
import { dataSourcePaths } from '../../data/open.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { readModel } from '../../ir/onnx/read.js';
import { hasRecord } from '../../ir/onnx/record.js';
import { QUANTIZED_OP_PATTERN } from '../../ir/operators.js';
import { isOnnxPath, type Model } from '../../models/read-folder.js';

/** What a command reads, and so must never replace. */
export interface ProtectedPaths {
  /** The files of its models. */
  modelPaths: readonly string[];
  /** Files, folders and globs of samples, and other files that flags name. */
  dataPaths: readonly string[];
}

type Reading = Partial<
  Pick<QuantizeOptions & ValidateOptions, 'calib' | 'eval' | 'data' | 'tokenizer' | 'classes' | 'labels' | 'device'>
>;

export function listProtectedPaths(
  models: readonly Model[],
  { calib, eval: judges, data, tokenizer, classes, labels, device }: Reading,
): ProtectedPaths {
  return {
    modelPaths: models.flatMap(({ parts }) => parts.flatMap(({ paths }) => paths)),
    dataPaths: [calib, judges, data, tokenizer, classes, labels, device].flatMap(
      (source) => (source && dataSourcePaths(source)) || [],
    ),
  };
}

/** A float model, which no earlier run can have written. */
function isFloatModel(path: string): boolean {
  try {
    const { graph } = readModel(path);
    const nodes = listScopes(graph).flatMap((scope) => scope.nodes());
    return (
      !hasRecord(graph) && !nodes.some(({ type }) => QUANTIZED_OP_PATTERN.test(type) || type === 'DequantizeLinear')
    );
  } catch {
    return false;
  }
}

/** Samples are recognized by their contents, so any other file in a folder of samples may be one. */
const OUTPUT_EXTENSION = /\.(onnx(\.data|\.json)?|html?)$/i;

/** What of the user's would be lost if this file were replaced, if anything. */
export function describeProtectedFile(
  path: string,
  { modelPaths: graphs, dataPaths: named }: ProtectedPaths,
): string | undefined {
  if (graphs.some((graph) => isSameFile(path, graph))) return 'the source model or its data';
  if (named.some((file) => isSameFile(path, file))) return 'a file that this command reads';
  const mayBeSample =
    fileKindFromName(path) || (!OUTPUT_EXTENSION.test(path) && named.some((folder) => isWithin(path, folder)));
  if (named.length > 0 && mayBeSample) return 'a file of samples';
  const isBeside = graphs.some((graph) =>
    [dirname(graph), join(dirname(graph), '..')].some((folder) => isSameFile(dirname(path), folder)),
  );
  if (isBeside && /\.(json|ya?ml|jinja)$/i.test(path) && !/\.onnx\.json$/i.test(path))
    return 'a config beside the source model';
  return isBeside && isOnnxPath(path) && isFloatModel(path) ? 'another float graph beside the source model' : undefined;
}

function isKenosisModel(path: string): boolean {
  try {
    return hasRecord(readModel(path).graph);
  } catch {
    return false;
  }
}

/**
 * Guards a path that Kenosis chose and the user did not: whatever is there must be an earlier result of Kenosis.
 *
 * @param sidecars Files that are written with the model, such as its external data. They belong to whoever wrote the model.
 */
export function assertAbsentOrWrittenByKenosis(model: string, sidecars: readonly string[]): void {
  const existing = [model, ...sidecars].find((path) => existsSync(path));
  if (!existing || isKenosisModel(model)) return;
  const remedy = 'Move it away, or choose the output with -o';
  throw new KenosisError(
    'cannot-write',
    `${existing} exists, and is not part of a model that Kenosis wrote. ${remedy}.`,
  );
}
