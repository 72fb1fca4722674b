/** Infers a model's task from the class name in the `architectures` field of a transformers `config.json`. */

import { type JsonObject, type ModelConfig, readConfigNumber } from './fields.js';

/** The `--task` value for each pattern of class names. The first match wins. */
const TASK_BY_CLASS_NAME: [RegExp, NonNullable<ModelConfig['task']>][] = [
  [/(ForCausalLM|LMHeadModel|ForMaskedLM|ForConditionalGeneration|MarianMTModel)$/, 'tokens'],
  [/For(Token|AudioFrame)Classification$/, 'tags'],
  [/ForQuestionAnswering(Simple)?$/, 'spans'],
  [/ForCTC$/, 'words'],
  [/^(VitsModel|SpeechT5HifiGan)$/, 'speech'],
  [/ForObjectDetection$/, 'detections'],
  [/ForSemanticSegmentation$/, 'masks'],
  [/ForDepthEstimation$/, 'maps'],
  [/ForPoseEstimation$/, 'keypoints'],
  [/ForImageSuperResolution$/, 'images'],
  [/(Classification(WithTeacher)?|ForMultipleChoice)$/, 'classes'],
];

/**
 * Returns the task that a `config.json` implies, with the blank id of a CTC model or the sample rate of a speech
 * synthesizer. `classes` are the label names in the same file.
 */
export function readTaskFromArchitecture(file: JsonObject, classes: readonly string[] | undefined): ModelConfig {
  const className = String([file.architectures].flat()[0]);
  const task = TASK_BY_CLASS_NAME.find(([pattern]) => pattern.test(className))?.[1];
  if (task === 'words') return { task, blankTokenId: readConfigNumber(file.pad_token_id) };
  if (task === 'speech') return { task, sampleRate: readConfigNumber(file.sampling_rate) };
  if (task !== 'classes') return { task };
  if (file.problem_type === 'multi_label_classification') return { task: 'labels' };
  // transformers treats a single label as a regression, which is how rerankers score their inputs.
  const labelCount = classes?.length ?? readConfigNumber(file.num_labels);
  if (labelCount === 1) return { task: 'ranking' };
  return file.problem_type === 'regression' ? {} : { task };
}
