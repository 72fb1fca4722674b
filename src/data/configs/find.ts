import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parse } from 'yaml';
import { checkOptions } from '../../common/api/check-options.js';
import { describeError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readJsonConfig } from '../../common/json.js';
import { readText } from '../../common/text.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asFields, type Fields, type ModelConfig, type SourcedConfig } from './fields.js';
import { fromModelConfig, fromOpenClipConfig, fromProcessorConfig } from './hugging-face.js';
import { fromPaddleConfig } from './paddle.js';
import { fromVoiceConfig, readCtcVocabulary } from './speech.js';
import { fromOnnxMetadata } from './ultralytics.js';

const READERS: [name: string, read: (file: Fields) => ModelConfig][] = [
  ['preprocessor_config.json', fromProcessorConfig],
  ['processor_config.json', fromProcessorConfig],
  ['preprocess_cfg.json', fromOpenClipConfig],
  ['open_clip_config.json', fromOpenClipConfig],
  ['config.json', fromModelConfig],
  ['inference.yml', fromPaddleConfig],
  ['infer_cfg.yml', fromPaddleConfig],
];

/** A Hugging Face repository keeps its models in a folder below its other files. */
function foldersAround(modelPath: string | undefined): string[] {
  return modelPath === undefined ? [] : [dirname(modelPath), join(dirname(modelPath), '..')];
}

export function findFileNearModel(modelPath: string | undefined, name: string): string | undefined {
  return foldersAround(modelPath)
    .map((folder) => join(folder, name))
    .find(existsSync);
}

/** Piper loads a voice only with this file beside it. */
export const piperConfigPath = (modelPath: string): string => `${modelPath}.json`;

/** Reads a YAML or JSON config, by its extension. */
export function readConfigFile(path: string): unknown {
  return /\.ya?ml$/i.test(path)
    ? parse(readText(path), { logLevel: 'error', uniqueKeys: false, prettyErrors: false })
    : readJsonConfig(path);
}

/** What the model's metadata and the files around it say, the nearest first. */
export function loadModelConfigs(graph: Graph, modelPath: string | undefined, job: Job): SourcedConfig[] {
  const files = foldersAround(modelPath).flatMap((folder) =>
    READERS.map(([name, read]) => ({ from: join(folder, name), read })),
  );
  const ofVoice = modelPath === undefined ? [] : [{ from: piperConfigPath(modelPath), read: fromVoiceConfig }];
  const readers = [
    { from: "the model's metadata", read: () => fromOnnxMetadata(graph) },
    ...[...ofVoice, ...files]
      .filter(({ from }) => existsSync(from))
      .map(({ from, read }) => ({ from, read: () => read(asFields(readConfigFile(from))) })),
  ];
  return readers.flatMap(({ from, read }) => {
    try {
      const config = read();
      checkOptions(config.preprocessing);
      const labels = config.task === 'words' ? findFileNearModel(modelPath, 'vocab.json') : undefined;
      return [{ ...config, ...(labels && { vocabulary: readCtcVocabulary(asFields(readConfigFile(labels))) }), from }];
    } catch (error) {
      job.warn(
        `Passed over ${from}, which cannot be used: ${describeError(error)}. Mend it, or give its values as flags.`,
      );
      return [];
    }
  });
}
