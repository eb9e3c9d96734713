import js from "@eslint/js";

export default [
  js.configs.recommended,
  // The type checker finds undefined names, and knows what the browser and Node.js define.
  { rules: { "no-undef": "off" } },
  // The report's files are joined into one script, so each uses the others' top-level names.
  { files: ["**/script/*.js"], languageOptions: { sourceType: "script" }, rules: { "no-unused-vars": ["error", { vars: "local" }] } },
];
