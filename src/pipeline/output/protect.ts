/**
 * Keeps an output from overwriting the user's files: the source model, the samples, and the configs near them.
 * A graph that Kenosis wrote is recognized by an entry in its metadata.
 */

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { QuantizeOptions, ValidateOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { isSameFile, isWithin } from '../../common/paths.js';
import { listSourcePaths } from '../../data/data-source.js';
import { fileKindFromName } from '../../data/files/file-kinds.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { readModel } from '../../ir/onnx/read.js';
import { hasKenosisMetadata } from '../../ir/onnx/record.js';
import { QUANTIZED_OP_PATTERN } from '../../ir/operators.js';
import { isOnnxPath, type Model } from '../../models/read-folder.js';

/** The paths that a command reads, and so must never replace. */
export interface ProtectedPaths {
  /** The graphs and external data files of the command's models. */
  modelPaths: readonly string[];
  /** The files, folders and globs of samples, and the other files that flags name. */
  dataPaths: readonly string[];
}

/** The options that name something to read. */
type InputOptions = Partial<
  Pick<
    QuantizeOptions & ValidateOptions,
    'calib' | 'eval' | 'data' | 'tokenizer' | 'classes' | 'labels' | 'device' | 'plan' | 'config'
  >
>;

/** Lists the paths of these models, and those that the options name. */
export function listProtectedPaths(models: readonly Model[], options: InputOptions): ProtectedPaths {
  const { calib, data, tokenizer, classes, labels, device, plan, config } = options;
  const filePaths = [tokenizer, classes, labels, device, plan, config].filter((path) => typeof path === 'string');
  return {
    modelPaths: models.flatMap(({ parts }) => parts.flatMap(({ paths }) => paths)),
    dataPaths: listSourcePaths([calib, options.eval, data, ...filePaths]),
  };
}

/**
 * Whether a file is an unquantized ONNX model without Kenosis's metadata, and so is not the output of an earlier run.
 */
function isFloatModel(path: string): boolean {
  try {
    const { graph } = readModel(path);
    // The scopes are the graph and its If, Loop and Scan subgraphs.
    const nodes = listScopes(graph).flatMap((scope) => scope.nodes());
    return (
      !hasKenosisMetadata(graph) &&
      !nodes.some(({ type }) => QUANTIZED_OP_PATTERN.test(type) || type === 'DequantizeLinear')
    );
  } catch {
    return false;
  }
}

/**
 * The extensions of the files that Kenosis writes. Samples are recognized by their content, so a file in a sample folder
 * with any other extension may be a sample, and is protected.
 */
const OUTPUT_EXTENSION = /\.(onnx(\.data|\.json)?|html?)$/i;

const CONFIG_EXTENSION = /\.(json|ya?ml|jinja)$/i;

/** The extension of a Piper text-to-speech config, which Kenosis itself writes beside a quantized model. */
const PIPER_CONFIG_EXTENSION = /\.onnx\.json$/i;

/** Whether a file is in the folder of one of the models, or in that folder's parent. */
function isNearModel(path: string, modelPaths: readonly string[]): boolean {
  return modelPaths.some((modelPath) =>
    [dirname(modelPath), join(dirname(modelPath), '..')].some((folder) => isSameFile(dirname(path), folder)),
  );
}

/** Describes an existing file that must not be overwritten, as a noun phrase. Returns undefined if it may be. */
export function describeProtectedFile(path: string, { modelPaths, dataPaths }: ProtectedPaths): string | undefined {
  if (modelPaths.some((modelPath) => isSameFile(path, modelPath))) return 'the source model or its data';
  if (dataPaths.some((dataPath) => isSameFile(path, dataPath))) return 'a file that this command reads';
  // `fileKindFromName` recognizes the extensions of sample files, such as images and audio.
  const mayBeSample =
    fileKindFromName(path) || (!OUTPUT_EXTENSION.test(path) && dataPaths.some((folder) => isWithin(path, folder)));
  if (dataPaths.length > 0 && mayBeSample) return 'a file of samples';
  if (!isNearModel(path, modelPaths)) return undefined;
  if (CONFIG_EXTENSION.test(path) && !PIPER_CONFIG_EXTENSION.test(path)) return 'a config beside the source model';
  return isOnnxPath(path) && isFloatModel(path) ? 'another float graph beside the source model' : undefined;
}

function isKenosisModel(path: string): boolean {
  try {
    return hasKenosisMetadata(readModel(path).graph);
  } catch {
    return false;
  }
}

/**
 * Throws if the model or one of its sidecars exists, unless Kenosis wrote that model. This guards an output path that
 * the user did not choose explicitly.
 *
 * @param sidecars Files that are written with the model, such as its external data. The sidecars may be replaced only
 * if Kenosis wrote the existing model.
 */
export function assertAbsentOrWrittenByKenosis(modelPath: string, sidecars: readonly string[]): void {
  const existing = [modelPath, ...sidecars].find((path) => existsSync(path));
  if (!existing || isKenosisModel(modelPath)) return;
  const remedy = 'Move it away, or choose the output with -o';
  throw new KenosisError(
    'cannot-write',
    `${existing} exists, and is not part of a model that Kenosis wrote. ${remedy}.`,
  );
}
