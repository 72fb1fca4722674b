/**
 * Finds and loads the config files near a model, from which its preprocessing, class names and task (what its outputs
 * mean) are read. Each config's `from` is its file's path, or a phrase for the model's metadata, and appears in
 * messages.
 */

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parse } from 'yaml';
import { checkOptions } from '../../common/api/check-options.js';
import { describeError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readJsonConfig } from '../../common/json.js';
import { readText } from '../../common/text.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asJsonObject, type JsonObject, type ModelConfig, type SourcedConfig } from './fields.js';
import { parseModelConfig, parseOpenClipConfig, parseProcessorConfig } from './hugging-face.js';
import { parsePaddleConfig } from './paddle.js';
import { parsePiperVoiceConfig, readCtcVocabulary } from './speech.js';
import { parseOnnxMetadata } from './ultralytics.js';

/** The config files to look for in each folder, in order of precedence. */
const PARSER_BY_FILE_NAME: [name: string, parse: (file: JsonObject) => ModelConfig][] = [
  ['preprocessor_config.json', parseProcessorConfig],
  ['processor_config.json', parseProcessorConfig],
  ['preprocess_cfg.json', parseOpenClipConfig],
  ['open_clip_config.json', parseOpenClipConfig],
  ['config.json', parseModelConfig],
  ['inference.yml', parsePaddleConfig],
  ['infer_cfg.yml', parsePaddleConfig],
];

/** Returns the model's folder and its parent. Hugging Face repositories keep models one level below their configs. */
function listSearchFolders(modelPath: string | undefined): string[] {
  return modelPath === undefined ? [] : [dirname(modelPath), join(dirname(modelPath), '..')];
}

/** Returns the path of the file with this name in the model's folder, or else in its parent, if there is one. */
export function findFileNearModel(modelPath: string | undefined, name: string): string | undefined {
  return listSearchFolders(modelPath)
    .map((folder) => join(folder, name))
    .find(existsSync);
}

/** Returns the path of the config that the Piper text-to-speech engine requires beside a model. */
export const piperConfigPath = (modelPath: string): string => `${modelPath}.json`;

/** Reads a YAML or JSON config, by its extension. */
export function readConfigFile(path: string): unknown {
  return /\.ya?ml$/i.test(path)
    ? parse(readText(path), { logLevel: 'error', uniqueKeys: false, prettyErrors: false })
    : readJsonConfig(path);
}

/**
 * Loads the settings in the model's metadata and in the config files near it, in order of precedence: metadata first,
 * then the nearest files. An invalid config is skipped with a warning.
 */
export function loadModelConfigs(graph: Graph, modelPath: string | undefined, job: Job): SourcedConfig[] {
  const files = listSearchFolders(modelPath).flatMap((folder) =>
    PARSER_BY_FILE_NAME.map(([name, read]) => ({ from: join(folder, name), read })),
  );
  const piperFiles = modelPath === undefined ? [] : [{ from: piperConfigPath(modelPath), read: parsePiperVoiceConfig }];
  const readers = [
    { from: "the model's metadata", read: () => parseOnnxMetadata(graph) },
    ...[...piperFiles, ...files]
      .filter(({ from }) => existsSync(from))
      .map(({ from, read }) => ({ from, read: () => read(asJsonObject(readConfigFile(from))) })),
  ];
  return readers.flatMap(({ from, read }) => {
    try {
      const config = read();
      // A config's values must pass the same checks as the flags that they stand for.
      checkOptions(config.preprocessing);
      // The task 'words' is speech recognition with a CTC head, whose token texts are in vocab.json.
      const vocabularyPath = config.task === 'words' ? findFileNearModel(modelPath, 'vocab.json') : undefined;
      return [
        {
          ...config,
          ...(vocabularyPath && { vocabulary: readCtcVocabulary(asJsonObject(readConfigFile(vocabularyPath))) }),
          from,
        },
      ];
    } catch (error) {
      job.warn(`Ignored ${from}, which cannot be used: ${describeError(error)}. Fix it, or give its values as flags.`);
      return [];
    }
  });
}
