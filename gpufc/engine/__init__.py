"""Plans, resumes, schedules and commits results. It knows no command."""
